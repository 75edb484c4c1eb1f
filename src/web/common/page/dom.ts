// Builds elements from strings that always stay text. No page parses HTML that it has put together.

export type Child = Node | string | false | null | undefined;

/** `true` sets an attribute that has no value, and `false` or `undefined` leaves it out. */
export type Attributes = Record<string, string | number | boolean | undefined>;

export function fill<Filled extends Element>(
  node: Filled,
  attributes: Attributes,
  children: Child[],
): Filled {
  for (const [name, value] of Object.entries(attributes))
    if (value !== false && value !== undefined) node.setAttribute(name, value === true ? '' : String(value));
  for (const child of children) if (child) node.append(child);
  return node;
}

export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  return fill(document.createElement(tag), attributes, children);
}

/** An element that the page's HTML has. */
export function byId<Found extends HTMLElement = HTMLElement>(id: string): Found {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found as Found;
}
