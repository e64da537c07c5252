// Builds the page. Strings only ever become text nodes, so nothing that a client chose can be markup.
/** `spec` is a tag and its classes, as in `p.muted`. */
export function el(spec, ...children) {
    const [tag, ...classes] = spec.split(".");
    const element = document.createElement(tag);
    if (classes.length > 0)
        element.className = classes.join(" ");
    return fill(element, ...children);
}
export function fill(element, ...children) {
    element.replaceChildren(...children.filter((child) => typeof child === "string" || child instanceof Node));
    return element;
}
/** Like `fill`, but keeps the children that are the same, and with them the focus and the selection. */
export function update(element, ...children) {
    const fresh = [...fill(el("div"), ...children).childNodes];
    fresh.forEach((node, index) => {
        const old = element.childNodes[index];
        if (!old)
            element.append(node);
        else if (!old.isEqualNode(node))
            old.replaceWith(node);
    });
    while (element.childNodes.length > fresh.length)
        element.lastChild?.remove();
}
export function set(element, properties) {
    return Object.assign(element, properties);
}
export function byId(id) {
    const element = document.getElementById(id);
    if (!element)
        throw new Error(`the page has no #${id}`);
    return element;
}
export function button(label, onclick, style = "plain") {
    return set(el(`button.${style}`, label), { type: "button", onclick });
}
/** The console's own address for `page`. */
export function address(page, parameters = {}) {
    const query = new URLSearchParams(parameters).toString();
    return `#${page}${query && `?${query}`}`;
}
export function link(label, page, parameters) {
    return set(el("a", label), { href: address(page, parameters) });
}
export function input(label, properties = {}) {
    const manners = { autocomplete: "off", autocapitalize: "off", spellcheck: false };
    return set(el("input"), { ariaLabel: label, placeholder: label, ...manners, ...properties });
}
export function select(label, options, onchange) {
    const items = Object.entries(options).map(([value, text]) => set(el("option", text), { value }));
    return set(el("select", ...items), { ariaLabel: label, onchange });
}
export function form(style, submit, ...children) {
    const onsubmit = (event) => {
        event.preventDefault();
        submit();
    };
    return set(el(`form.${style}`, ...children), { onsubmit });
}
export function submitButton(label, style = "primary") {
    return set(el(`button.${style}`, label), { type: "submit" });
}
