"use strict";

const COLOURS = ["#6fb1f2", "#f5b453", "#b79cf0", "#5fcfc0", "#f09ac0", "#bccb5e"];
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

// Strings become text nodes, so nothing from a trace is ever parsed as markup.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  for (const child of children.flat()) element.append(child);
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
function reset(element, attributes, ...children) {
  element.replaceChildren();
  return fill(element, attributes, children);
}

document.title = `${data.name} · MRV`;
byId("name").textContent = data.name;
byId("settings").textContent = `${data.settings}. ${data.remark ?? ""}`;

const blocks = new Map();
data.slices.forEach((slice, number) => {
  slice.colour = COLOURS[number % COLOURS.length];
  for (const block of slice.members) {
    Object.assign(block, { slice, name: `${block.round}:${block.creator}`, round: BigInt(block.round), children: [], signals: [] });
    blocks.set(block.name, block);
  }
  for (const order of ["mrv", "tusk"]) {
    slice[order] = slice[order].map((member) => slice.members[member]);
    slice[order].forEach((block, place) => (block[order] = place));
  }
  for (const [a, b, kind, counts] of slice.signals) {
    const [from, to] = [slice.members[a], slice.members[b]];
    from.signals.push({ other: to, side: "ahead", kind, counts });
    to.signals.push({ other: from, side: "behind", kind, counts });
  }
});
for (const block of blocks.values()) {
  block.parents = block.parents.map((creator) => blocks.get(`${block.round - 1n}:${creator}`)).filter(Boolean);
  block.parents.forEach((parent) => parent.children.push(block));
}

// Only rounds that hold a block get a column, so a gap of any size costs nothing.
const rounds = [...new Set([...blocks.values()].map((block) => block.round))].sort((a, b) => (a < b ? -1 : 1));
const columns = new Map(rounds.map((round, column) => [round, column]));
const GUTTER = 40;
const rowHeight = Math.max(12, Math.min(84, Math.floor((byId("dag-scroller").clientHeight - 40) / data.validators)));
const columnWidth = Math.max(rowHeight > 30 ? 76 : 44, String(rounds.at(-1)).length * 8 + 12);
const radius = Math.min(15, rowHeight * 0.4);
const x = (block) => (columns.get(block.round) + 0.5) * columnWidth;
const y = (block) => (block.creator + 0.5) * rowHeight;
const segment = (from, to) => `M${x(from)} ${y(from)}L${x(to)} ${y(to)}`;
const layers = { links: svg("g", {}), edges: svg("g", {}) };
let selected;

function clickable(block, shape, label) {
  shape.style.setProperty("--slice", block.slice.colour);
  const group = svg("g", { class: "block", "data-block": block.name }, shape, label);
  group.append(svg("title", {}, `Block ${block.name}, slice ${block.slice.index}`));
  group.addEventListener("click", () => select(block));
  return group;
}

function drawDag() {
  const [width, height] = [rounds.length * columnWidth, data.validators * rowHeight];
  const roundLabel = (round) => svg("text", { x: GUTTER + x({ round }), y: 10 }, String(round));
  const creatorLabel = (_, creator) => svg("text", { x: GUTTER / 2, y: y({ creator }) }, String(creator));
  reset(byId("rounds"), { width: width + GUTTER, height: 22 }, svg("text", { x: GUTTER / 2, y: 10 }, "round"), rounds.map(roundLabel));
  reset(byId("creators"), { width: GUTTER, height }, Array.from({ length: data.validators }, creatorLabel));
  const all = [...blocks.values()];
  // A larger committee's links would merge into a grey field.
  const links = data.validators > 10 ? [] : all.flatMap((block) => block.parents.map((parent) => segment(parent, block)));
  for (const block of all) {
    const shape = block === block.slice.tusk.at(-1)
      ? svg("rect", { x: x(block) - radius, y: y(block) - radius, width: 2 * radius, height: 2 * radius, rx: radius / 4 })
      : svg("circle", { cx: x(block), cy: y(block), r: radius });
    const fits = block.name.length * 3 <= radius;
    block.element = clickable(block, shape, fits ? svg("text", { x: x(block), y: y(block) }, block.name) : []);
  }
  reset(byId("dag"), { width, height }, svg("path", { class: "links", d: links.join("") }), layers.links, all.map((block) => block.element), layers.edges);
}

function arrow(from, to, side) {
  const [dx, dy] = [x(to) - x(from), y(to) - y(from)];
  const bend = Math.min(0.45, (0.7 * columnWidth) / Math.hypot(dx, dy));
  const [cx, cy] = [x(from) + dx / 2 - dy * bend, y(from) + dy / 2 + dx * bend];
  const towardsBend = (block, distance, turn = 0) => {
    const angle = Math.atan2(cy - y(block), cx - x(block)) + turn;
    return `${x(block) + distance * Math.cos(angle)} ${y(block) + distance * Math.sin(angle)}`;
  };
  const tip = towardsBend(to, radius + 2);
  const head = `M${towardsBend(to, radius * 1.5 + 3, 0.2)}L${tip}L${towardsBend(to, radius * 1.5 + 3, -0.2)}`;
  return svg("path", { class: side, d: `M${towardsBend(from, radius + 1)}Q${cx} ${cy} ${tip}${head}` });
}

const edgesOf = (block) => block.signals.filter((signal) => signal.kind !== "conflict");

function markDag() {
  const viewers = new Set([selected]);
  for (const viewer of viewers) viewer.children.forEach((child) => viewers.add(child));
  for (const block of blocks.values()) block.element.setAttribute("class", viewers.has(block) ? "block" : "block pale");
  selected.element.classList.add("selected");
  const edges = edgesOf(selected);
  edges.forEach(({ other, side }) => other.element.classList.add(side));
  const links = [...selected.parents, ...selected.children].map((other) => segment(selected, other));
  reset(layers.links, { opacity: links.length > 20 ? 0.35 : 1 }, svg("path", { class: "own-links", d: links.join("") }));
  const arrows = edges.map(({ other, side }) => (side === "ahead" ? arrow(selected, other, side) : arrow(other, selected, side)));
  reset(layers.edges, { class: edges.length > 8 ? "crowded" : "" }, arrows);
  reveal(byId("dag-scroller"), GUTTER + x(selected), 22 + y(selected));
}

function reveal(scroller, left, top) {
  const isOutside = (at, start, size) => at < start + 48 || at > start + size - 24;
  if (isOutside(left, scroller.scrollLeft, scroller.clientWidth)) scroller.scrollLeft = left - scroller.clientWidth / 2;
  if (isOutside(top, scroller.scrollTop, scroller.clientHeight)) scroller.scrollTop = top - scroller.clientHeight / 2;
}

function drawOrders() {
  const { slice } = selected;
  const pitch = slice.members.reduce((widest, block) => Math.max(widest, block.name.length * 7 + 22), 0);
  const centre = (place) => (place + 0.5) * pitch;
  const sides = new Map([[selected, "selected"], ...edgesOf(selected).map(({ other, side }) => [other, side])]);
  const chip = (top) => (block, place) => {
    const shape = svg("rect", { x: place * pitch + 3, y: top, width: pitch - 6, height: 24, rx: 5 });
    const group = clickable(block, shape, svg("text", { x: centre(place), y: top + 12 }, block.name));
    if (sides.has(block)) group.classList.add(sides.get(block));
    return group;
  };
  const thread = (block) => {
    const [from, to] = [centre(block.tusk), centre(block.mrv)];
    const kind = block === selected ? "selected" : from === to ? "" : "moved";
    return svg("path", { class: `thread ${kind}`, d: `M${from} 26C${from} 52 ${to} 52 ${to} 78` });
  };
  reset(byId("order"), { width: slice.members.length * pitch, height: 104 }, slice.mrv.map(thread), slice.tusk.map(chip(2)), slice.mrv.map(chip(78)));
  const state = slice.sealedAt === null ? "not sealed: only its final places are shown" : `sealed at commit ${slice.sealedAt}`;
  byId("slice-title").textContent = `Slice ${slice.index}, ${state}`;
  const { causal, edge, enforced, conflict, truncated, no_signal: noSignal } = slice.pairs;
  byId("slice-summary").textContent =
    `Pairs: ${causal} by ancestry, ${edge} with an edge (${enforced} enforced), ${conflict} in conflict, ${truncated} truncated, ${noSignal} with no signal.`;
  reveal(byId("order-scroller"), centre(selected.mrv ?? selected.tusk), 52);
}

function table(headings, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  return html("table", {}, row("th", headings), rows.map((cells) => row("td", cells)));
}

function visibility() {
  const { slice, counts, round, stoppingTime, stoppedAt, mature } = selected;
  const full = counts.reduce((most, count) => Math.max(most, count), slice.threshold * 1.25);
  const gauge = (count) => html("div", { class: "gauge" },
    html("div", { style: `width:${(100 * count) / full}%;background:${slice.colour}` }),
    html("div", { class: "mark", style: `left:${(100 * slice.threshold) / full}%` }));
  const outcome = stoppingTime === null
    ? "It has no stopping time yet."
    : `It was found ${mature ? "mature" : "immature"} at commit ${stoppedAt}, with stopping time ${stoppingTime}.`;
  return [
    html("h3", {}, "Visibility"),
    html("p", {}, `The weight of each round that sees it, against the threshold of ${slice.threshold}. ${outcome}`),
    table(["round", "count", ""], counts.map((count, height) => [String(round + BigInt(height)), String(count), gauge(count)])),
  ];
}

function signalRow({ other, side, kind, counts }) {
  const first = (other.round > selected.round ? other.round : selected.round) + 1n;
  const compared = counts.map((pair, height) => {
    const [ours, theirs] = side === "ahead" ? pair : [pair[1], pair[0]];
    const isLead = Math.abs(ours - theirs) >= selected.slice.margin;
    return html("div", {}, html(isLead ? "b" : "span", {}, `${ours} to ${theirs}`), ` in round ${first + BigInt(height)}`);
  });
  const link = html("a", { href: `#${other.name}` }, other.name);
  if (kind === "conflict") return [["conflict with ", link], compared];
  const words = side === "ahead" ? "ahead of " : "behind ";
  return [html("span", { class: side }, words, link, kind === "cycle" ? " (lost to a cycle)" : ""), compared];
}

function drawDetails() {
  const { slice, name, round, creator, signals, mrv, tusk } = selected;
  const place = mrv === undefined ? "Its place under MRV is not final" : `Place ${mrv + 1} of ${slice.members.length} under MRV`;
  const cutOff = slice.listsEveryPair ? "" : " This slice has too many pairs to list them all.";
  reset(byId("details"), {},
    html("h2", {}, `Block ${name}`),
    html("p", {}, `Round ${round}, creator ${creator}, slice ${slice.index}. ${place}, and ${tusk + 1} under Tusk.`),
    visibility(),
    html("h3", {}, "Evidence"),
    html("p", {}, `An edge needs a lead of ${slice.margin} in some round, and no such lead the other way.${cutOff}`),
    signals.length ? table(["this block is", "counts at the verdict"], signals.map(signalRow)) : "This block has no edge.");
}

function select(block) {
  if (!block) return;
  selected = block;
  history.replaceState(null, "", `#${block.name}`);
  drawOrders();
  drawDetails();
  markDag();
}

function neighbour([across, down]) {
  let [column, creator] = [columns.get(selected.round), selected.creator];
  while (column >= 0 && column < rounds.length && creator >= 0 && creator < data.validators) {
    [column, creator] = [column + across, creator + down];
    const block = blocks.get(`${rounds[column]}:${creator}`);
    if (block) return block;
  }
  return undefined;
}

addEventListener("keydown", (event) => {
  const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  if (!step || event.altKey || event.metaKey || event.target === byId("wanted")) return;
  event.preventDefault();
  select(neighbour(step));
});
addEventListener("hashchange", () => select(blocks.get(location.hash.slice(1))));
byId("wanted").addEventListener("input", (event) => event.target.setCustomValidity(""));
byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  const block = blocks.get(byId("wanted").value.trim());
  byId("wanted").setCustomValidity(block ? "" : "This page has no such block. Write round:creator, such as 5:2.");
  byId("wanted").reportValidity();
  select(block);
});

drawDag();
const everyBlock = [...blocks.values()];
select(blocks.get(location.hash.slice(1)) ?? everyBlock.find((block) => edgesOf(block).length) ?? everyBlock[0]);
