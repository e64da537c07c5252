// Builds the page. Strings only ever become text nodes, so nothing that a client chose can be markup.

export type Child = Node | string | false | null | undefined;

type Tags = HTMLElementTagNameMap;

/** `spec` is a tag and its classes, as in `p.muted`. */
export function el<K extends keyof Tags>(spec: K | `${K}.${string}`, ...children: Child[]): Tags[K] {
  const [tag, ...classes] = spec.split(".");
  const element = document.createElement(tag as K);
  if (classes.length > 0) element.className = classes.join(" ");
  return fill(element, ...children);
}

export function fill<E extends Element>(element: E, ...children: Child[]): E {
  element.replaceChildren(...children.filter((child) => typeof child === "string" || child instanceof Node));
  return element;
}

/** Like `fill`, but keeps the children that are the same, and with them the focus and the selection. */
export function update(element: Element, ...children: Child[]): void {
  const fresh = [...fill(el("div"), ...children).childNodes];
  fresh.forEach((node, index) => {
    const old = element.childNodes[index];
    if (!old) element.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (element.childNodes.length > fresh.length) element.lastChild?.remove();
}

export function set<E extends HTMLElement>(element: E, properties: Partial<E>): E {
  return Object.assign(element, properties);
}

export function byId(id: string): HTMLElement {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

export function button(label: string, onclick: () => unknown, style = "plain"): HTMLButtonElement {
  return set(el(`button.${style}`, label), { type: "button", onclick });
}

/** The console's own address for `page`. */
export function address(page: string, parameters: Record<string, string> = {}): string {
  const query = new URLSearchParams(parameters).toString();
  return `#${page}${query && `?${query}`}`;
}

export function link(label: Child, page: string, parameters?: Record<string, string>): HTMLAnchorElement {
  return set(el("a", label), { href: address(page, parameters) });
}

export function input(label: string, properties: Partial<HTMLInputElement> = {}): HTMLInputElement {
  const manners = { autocomplete: "off", autocapitalize: "off", spellcheck: false } as const;
  return set(el("input"), { ariaLabel: label, placeholder: label, ...manners, ...properties });
}

export function select(label: string, options: Record<string, string>, onchange: () => void): HTMLSelectElement {
  const items = Object.entries(options).map(([value, text]) => set(el("option", text), { value }));
  return set(el("select", ...items), { ariaLabel: label, onchange });
}

export function form(style: string, submit: () => unknown, ...children: Child[]): HTMLFormElement {
  const onsubmit = (event: Event): void => {
    event.preventDefault();
    submit();
  };
  return set(el(`form.${style}`, ...children), { onsubmit });
}

export function submitButton(label: string, style = "primary"): HTMLButtonElement {
  return set(el(`button.${style}`, label), { type: "submit" });
}
