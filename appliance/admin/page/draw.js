// Elements, tables, bars and charts. Text only ever enters the page as text nodes, so names stay names.

/** @typedef {Node | string} Content */
/** @typedef {{name: string, colour: number, points: [number, number][], note?: string}} Series */
/** @typedef {{low: number, high: number, ticks: number[], label: (value: number) => string}} Axis */

const COLOURS = 8;
const CHART = { width: 420, height: 150, left: 46, right: 14, top: 8, bottom: 20 };

/** @type {(tag: string, className: string, ...content: Content[]) => HTMLElement} */
export function element(tag, className, ...content) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...content);
  return made;
}

/** @type {(tag: string, attributes: Record<string, string | number>, ...content: Content[]) => SVGElement} */
function shape(tag, attributes, ...content) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...content);
  return made;
}

/** @type {<T extends HTMLElement | SVGElement>(target: T, colour: number) => T} */
function paint(target, colour) {
  target.style.color = `var(--series-${colour % COLOURS})`;
  return target;
}

/** @type {(...content: Content[]) => HTMLElement} */
export const note = (...content) => element("p", "faint", ...content);

/** @type {(name: string, colour: number) => HTMLElement} */
export const keyed = (name, colour) => element("span", "", paint(element("span", "swatch"), colour), name);

/** @type {(entries: {name: string, colour: number, note?: string}[]) => HTMLElement} */
export function legend(entries) {
  const items = entries.map((entry) => {
    const item = keyed(`${entry.name} `, entry.colour);
    item.append(element("b", "", entry.note || ""));
    return item;
  });
  return element("div", "legend", ...items);
}

/** @type {(headings: string[], rows: Content[][]) => HTMLElement} */
export function table(headings, rows) {
  /** @type {(tag: string, cells: Content[]) => HTMLElement} */
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  const head = headings.length > 0 ? [row("th", headings)] : [];
  return element("table", "", ...head, ...rows.map((cells) => row("td", cells)));
}

/** @type {(parts: {value: number, colour: number}[], whole: number) => HTMLElement} */
export function bar(parts, whole) {
  const pieces = parts.filter((part) => part.value > 0).map((part) => {
    const piece = paint(element("span", ""), part.colour);
    piece.style.width = `${(100 * part.value) / whole}%`;
    return piece;
  });
  return element("div", "bar", ...pieces);
}

/**
 * An axis from zero to a round number at or above `most`.
 * @type {(most: number, label: (value: number) => string) => Axis}
 */
export function roundAxis(most, label) {
  const decade = 10 ** Math.floor(Math.log10(Math.max(most, 4) / 4));
  const step = decade * ([1, 2, 2.5, 5].find((factor) => 4 * factor * decade >= most) || 10);
  return { low: 0, high: 4 * step, ticks: [0, 1, 2, 3, 4].map((place) => place * step), label };
}

/** @type {(axis: Axis, value: number) => number} */
const along = (axis, value) => (value - axis.low) / (axis.high - axis.low);

/**
 * Lines, broken where a value is NaN, with a legend.
 * @param {{title: string, x: Axis, y: Axis, series: Series[], marker?: number}} chart
 * @returns {Content[]}
 */
export function lines({ title, x, y, series, marker }) {
  const { width, height, left, right, top, bottom } = CHART;
  /** @type {(value: number) => number} */
  const across = (value) => left + along(x, value) * (width - left - right);
  /** @type {(value: number) => number} */
  const up = (value) => height - bottom - along(y, value) * (height - top - bottom);

  const picture = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title });
  for (const tick of y.ticks) {
    picture.append(
      shape("line", { class: "grid", x1: left, x2: width - right, y1: up(tick), y2: up(tick) }),
      shape("text", { x: left - 6, y: up(tick) + 3.5, "text-anchor": "end" }, y.label(tick)),
    );
  }
  for (const tick of x.ticks) {
    const anchor = tick === x.high ? "end" : "middle";
    picture.append(shape("text", { x: across(tick), y: height - 5, "text-anchor": anchor }, x.label(tick)));
  }
  if (marker !== undefined) {
    picture.append(shape("line", { class: "marker", x1: across(marker), x2: across(marker), y1: top, y2: up(0) }));
  }
  for (const { points, colour } of series) {
    for (const run of unbrokenRuns(points)) {
      const path = `M${run.map(([at, value]) => `${across(at).toFixed(1)},${up(value).toFixed(1)}`).join("L")}h0`;
      const area = shape("path", { class: "area", d: `${path}V${up(0)}H${across(run[0][0])}Z` });
      if (marker === undefined) picture.append(paint(area, colour));
      picture.append(paint(shape("path", { class: "line", d: path }), colour));
    }
  }
  return [picture, legend(series)];
}

/** @type {(points: [number, number][]) => [number, number][][]} */
function unbrokenRuns(points) {
  /** @type {[number, number][][]} */
  const runs = [[]];
  for (const point of points) {
    if (Number.isFinite(point[1])) runs[runs.length - 1].push(point);
    else runs.push([]);
  }
  return runs.filter((run) => run.length > 0);
}

/** @type {(title: string, values: {value: number, hint: string}[], colour: number) => SVGElement} */
export function columns(title, values, colour) {
  const height = 34;
  const most = Math.max(1, ...values.map(({ value }) => value));
  const step = CHART.width / values.length;
  const shapes = values.map(({ value, hint }, place) => {
    const tall = Math.max(1.5, (height * value) / most);
    const box = { class: "column", x: place * step, y: height - tall, width: step - 3, height: tall, rx: 2 };
    return shape("rect", { ...box, opacity: 0.45 + (0.55 * (place + 1)) / values.length }, shape("title", {}, hint));
  });
  const viewBox = `0 0 ${CHART.width} ${height}`;
  return paint(shape("svg", { viewBox, role: "img", "aria-label": title }, ...shapes), colour);
}
