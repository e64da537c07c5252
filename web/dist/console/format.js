// Numbers and times as people read them.
const WHOLE = new Intl.NumberFormat("en");
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const CLOCK = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const BYTE_UNITS = ["B", "kB", "MB", "GB", "TB"];
const TIME_UNITS = [["d", 86_400], ["h", 3600], ["min", 60]];
export function count(value) {
    return WHOLE.format(value);
}
export function compact(value) {
    return COMPACT.format(value);
}
export function bytes(value) {
    const power = Math.min(Math.floor(Math.log10(Math.max(value, 1)) / 3), BYTE_UNITS.length - 1);
    return `${Number((value / 1000 ** power).toPrecision(3))} ${BYTE_UNITS[power]}`;
}
/** The local time of day at Unix milliseconds. */
export function clock(time) {
    return CLOCK.format(time);
}
export function duration(millis) {
    const seconds = Math.max(0, millis / 1000);
    const [unit, length] = TIME_UNITS.find(([, length]) => seconds >= length) ?? ["s", 1];
    return `${Math.floor(seconds / length)} ${unit}`;
}
/** A decimal string with its thousands marked, and its own digits. */
export function grouped(decimal) {
    return decimal.replace(/^\d+/, (whole) => count(Number(whole)));
}
export function sum(values) {
    return values.reduce((total, value) => total + value, 0);
}
