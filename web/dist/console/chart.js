// A live line chart, drawn by uPlot in the colours of the stylesheet.
import { el, set } from "./dom.js";
import { clock, sum } from "./format.js";
const FONT_SIZE = 11;
const WHOLE_STEPS = Array.from({ length: 13 }, (_, power) => [1, 2, 5].map((step) => step * 10 ** power)).flat();
export class Chart {
    element;
    plot;
    isStacked;
    values = [];
    constructor({ label, lines, format, span, ceiling, isStacked = false }, signal) {
        this.isStacked = isStacked;
        this.element = set(el("div.chart"), { role: "img", ariaLabel: label });
        const paint = (variable) => () => this.resolve(`var(${variable})`);
        const font = `${FONT_SIZE}px ${getComputedStyle(document.body).fontFamily}`;
        const axis = { stroke: paint("--muted"), font, ticks: { show: false } };
        const series = lines.map(({ label, color }, index) => ({
            label,
            stroke: paint(color),
            fill: (plot) => (isStacked ? this.resolve(`color-mix(in srgb, var(${color}) 22%, var(--surface))`) : fade(plot, paint(color)())),
            width: 1.75,
            points: { show: false },
            value: (_plot, _value, _series, hovered) => {
                const shown = this.values[index]?.at(hovered ?? -1);
                return typeof shown === "number" ? format(shown) : "–";
            },
        }));
        this.plot = new uPlot({
            width: 0,
            height: 0,
            padding: [12, 0, 0, 0],
            legend: { show: ceiling !== undefined, markers: { width: 0, fill: (_, index) => `var(${lines[index - 1]?.color})` } },
            cursor: { y: false, drag: { x: false, y: false }, points: { show: false } },
            scales: {
                x: { range: (_, first, last) => [Math.min(first, last - span), last] },
                y: ceiling === undefined ? {} : { range: (_, __, most) => [0, Math.max(most * 1.15, ceiling)] },
            },
            axes: [
                { ...axis, size: 28, space: 110, grid: { show: false }, values: timeLabels },
                {
                    ...axis,
                    side: 1,
                    size: 68,
                    space: 38,
                    incrs: ceiling === undefined ? undefined : WHOLE_STEPS,
                    grid: { stroke: paint("--line"), width: 1 },
                    values: (_, marks) => marks.map(format),
                },
            ],
            series: [{ class: "time" }, ...series],
        }, [[], ...lines.map(() => [])], this.element);
        const observer = new ResizeObserver(() => this.fit());
        observer.observe(this.element);
        signal.addEventListener("abort", () => {
            observer.disconnect();
            this.plot.destroy();
        });
    }
    /** `times` are Unix seconds. A line with no values at all is left out of the legend. */
    draw(times, values) {
        this.values = values;
        this.plot.setData([times, ...(this.isStacked ? stacked(values) : values)]);
        this.element.querySelectorAll(".u-series:not(.time)").forEach((entry, index) => {
            entry.hidden = values[index]?.every((value) => value === null) ?? true;
        });
        this.fit();
    }
    fit() {
        const legend = this.element.querySelector(".u-legend")?.clientHeight ?? 0;
        const [width, height] = [this.element.clientWidth, this.element.clientHeight - legend];
        if (width > 0 && (width !== this.plot.width || height !== this.plot.height))
            this.plot.setSize({ width, height });
    }
    /** A canvas knows neither variables nor `light-dark()`, so the element works the colour out. */
    resolve(color) {
        this.element.style.borderColor = color;
        return getComputedStyle(this.element).borderTopColor || "rgb(0, 0, 0)";
    }
}
function stacked(lines) {
    const height = (first, time) => sum(lines.slice(first).map((line) => line[time] ?? 0));
    return lines.map((line, index) => line.map((value, time) => (value === null ? null : height(index, time))));
}
/** A label too near the left edge would be cut. */
function timeLabels(plot, marks) {
    return marks.map((time) => (plot.valToPos(time, "x") < FONT_SIZE * 2.5 ? "" : clock(time * 1000)));
}
function fade({ ctx, bbox }, color) {
    const gradient = ctx.createLinearGradient(0, bbox.top || 0, 0, bbox.top + bbox.height || 0);
    gradient.addColorStop(0, color.replace(")", ", 0.2)"));
    gradient.addColorStop(1, color.replace(")", ", 0)"));
    return gradient;
}
