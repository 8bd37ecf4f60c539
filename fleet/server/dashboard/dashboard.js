// Draws /v1/status. Members choose most of its texts, so they enter the page only as text nodes.
"use strict";

const REFRESH_MS = 30000;
const ROWS_MAX = 200;
const COLUMNS_MAX = 24;
const NOTICES_MAX = 6;
const HOUR = 3600;
const DAY = 24 * HOUR;
const STATES = ["ready", "failed", "unsupported", "missing"];

let fleet = null;

const byId = id => document.getElementById(id);
const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

function fill(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.flat().filter(child => child));
  return node;
}

const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const named = text => html("bdi", {title: text}, text);
const appName = app => [named(app.name), ...app.title ? [" ", named(app.title)] : []];
const small = (...children) => html("small", {}, ...children);
const badge = (text, kind = "") => html("span", {class: `badge ${kind}`}, text);
const empty = text => html("p", {class: "empty"}, text);

const count = number => number.toLocaleString("en");
const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
// Rounded down, so that 100% means all.
const percent = (part, whole) => whole ? `${Math.floor(1000 * part / whole) / 10}%` : "–";

function scaled(number, units) {
  const [size, unit] = units.findLast(([size]) => number >= size) ?? units[0];
  return `${count(Number((number / size).toFixed(number < 100 * size ? 1 : 0)))} ${unit}`;
}

const TIME_UNITS = [[1, "s"], [60, "min"], [HOUR, "h"], [DAY, "d"], [365 * DAY, "y"]];
const duration = seconds => scaled(seconds, TIME_UNITS);
const size = bytes =>
  scaled(bytes, ["B", "KiB", "MiB", "GiB", "TiB"].map((unit, power) => [1024 ** power, unit]));

function ago(time) {
  const seconds = fleet.gathered - time;
  return !time ? "never" : seconds < 60 ? "just now" : `${duration(seconds)} ago`;
}

// `columns` are [heading, cell(item), class]. The first cell heads its row.
function table(items, columns, otherwise) {
  if (!items.length) return [empty(otherwise)];
  const row = item => html("tr", {}, columns.map(([, cell, kind = ""], at) =>
    html(at ? "td" : "th", at ? {class: kind} : {scope: "row"}, cell(item))));
  const headings = columns.map(([heading, , kind = ""]) =>
    html("th", {scope: "col", class: kind === "number" ? kind : ""}, heading));
  return [
    html("table", {}, html("thead", {}, html("tr", {}, headings)),
         html("tbody", {}, items.slice(0, ROWS_MAX).map(row))),
    items.length > ROWS_MAX ? empty(`And ${count(items.length - ROWS_MAX)} more.`) : "",
  ];
}

function coverageOf(app, target) {
  return app.targets.find(coverage => coverage.target === target.target) ??
    {ready: 0, failed: 0, unsupported: 0, missing: app.total};
}

// A profile's rules or options can lead to another target on the same device.
function wanted(app, coverage) {
  return app.total - (coverage.other_target ?? 0);
}

function drawTiles() {
  const hits = sum(fleet.apps, app => app.hits);
  const misses = sum(fleet.apps, app => app.misses);
  const members = fleet.members.filter(member => !member.revoked);
  const active = fleet.targets.filter(target => target.machines);
  const pipelines = sum(fleet.apps, app => app.total);
  const ready = sum(fleet.apps, app => sum(active, target => coverageOf(app, target).ready));
  const due = sum(fleet.apps, app => sum(active, target => wanted(app, coverageOf(app, target))));
  const tiles = [
    ["Hit rate", percent(hits, hits + misses), `of ${counted(hits + misses, "lookup")}`],
    ["Compile time saved", duration(sum(fleet.apps, app => app.saved_us) / 1e6),
      "against cold runs, on all machines"],
    ["Coverage", percent(ready, due),
     `of ${counted(active.length, "target")} in use`],
    ["Pipelines", count(pipelines), `in ${counted(fleet.apps.length, "app")}`],
    ["Machines", count(sum(members, member => member.machines)),
     `under ${counted(members.length, "invite")}`],
    ["Storage", size(fleet.disk_bytes),
     fleet.disk_budget ? `of a budget of ${size(fleet.disk_budget)}` : "with no budget"],
  ];
  byId("tiles").replaceChildren(...tiles.map(([label, value, note]) =>
    html("div", {class: "tile"}, small(label), html("strong", {}, value), small(note))));
}

function drawNotices() {
  const notices = [];
  if (fleet.disk_budget && fleet.disk_bytes > 0.9 * fleet.disk_budget)
    notices.push([`Storage is at ${percent(fleet.disk_bytes, fleet.disk_budget)} of its budget.`]);
  for (const member of fleet.members)
    if (member.role === "builder" && !member.revoked && member.last_seen &&
        fleet.gathered - member.last_seen > 2 * DAY)
      notices.push(["The builder ", named(member.name), ` last reported ${ago(member.last_seen)}.`]);
  for (const target of [...fleet.unserved].sort((a, b) => b.machines - a.machines))
    notices.push(["No builder serves ", named(target.device), " on ", named(target.driver),
                  `, which ${counted(target.machines, "machine")} reported.`,
                  target.emulate ? ` A builder can with --emulate ${target.emulate}.` : ""]);
  if (notices.length > NOTICES_MAX)
    notices.push([`And ${count(notices.splice(NOTICES_MAX).length)} more.`]);
  byId("notices").replaceChildren(...notices.map(parts => html("li", {}, parts)));
}

function coverageCell(app, target) {
  const coverage = coverageOf(app, target);
  const states = STATES.filter(state => coverage[state]);
  const bar = html("div", {class: "bar"}, states.map(state => {
    const part = html("i", {class: state});
    part.style.flexGrow = coverage[state];
    return part;
  }));
  const worst = ["failed", "missing", "unsupported"].find(state => coverage[state]);
  return html("div", {title: states.map(state => `${count(coverage[state])} ${state}`).join(", ")},
              percent(coverage.ready, wanted(app, coverage)),
              worst && html("span", {class: worst === "failed" ? "bad" : ""},
                            `${count(coverage[worst])} ${worst}`),
              bar);
}

function drawCoverage() {
  const filter = byId("filter").value.toLowerCase();
  const apps = fleet.apps.filter(app => `${app.name} ${app.title}`.toLowerCase().includes(filter))
    .sort((a, b) => b.subscribers - a.subscribers || b.total - a.total);
  const targets = [...fleet.targets].sort((a, b) => b.machines - a.machines);
  const hidden = targets.splice(COLUMNS_MAX).length;
  const heading = target => [
    named(target.device), small(named(target.driver)),
    small(counted(target.machines, "machine"),
          target.machines && !target.builders.length && badge("no builder", "warn")),
  ];
  const summary = app => [
    ...appName(app),
    small(`${counted(app.total, "pipeline")} · ${size(app.disk_bytes)}`,
          ["pinned", "disabled", "evicted"].map(mark => app[mark] && badge(mark))),
  ];
  byId("coverage").replaceChildren(...table(apps, [
    ["App", summary],
    ["Hit rate", app => percent(app.hits, app.hits + app.misses), "number"],
    ...targets.map(target => [heading(target), app => coverageCell(app, target), "cell"]),
  ], filter ? "No app has that in its name or title." : "No apps yet. They appear when a reporter syncs."),
  hidden ? empty(`And ${counted(hidden, "target")} with fewer machines.`) : "");
}

function when(time, withHour) {
  const hour = withHour ? {hour: "2-digit", minute: "2-digit", hourCycle: "h23"} : {};
  return new Date(time * 1000).toLocaleString("en", {month: "short", day: "numeric", ...hour});
}

// `points` are [time, value], with values from 0 to `top`.
function drawChart(id, points, top, format, formatLevel = format) {
  const box = byId(id);
  if (points.length < 2 || points[0][0] === points.at(-1)[0]) {
    box.replaceChildren(empty("Too little history yet. The server adds a point every hour."));
    return;
  }
  const [width, height, left, right, up, down] = [box.clientWidth, 200, 58, 10, 12, 26];
  const [first, last] = [points[0][0], points.at(-1)[0]];
  const x = time => left + (width - left - right) * (time - first) / (last - first);
  const y = value => height - down - (height - up - down) * value / top;
  const levels = [0, 1, 2, 3, 4].map(step => top * step / 4).flatMap(value => [
    svg("line", {x1: left, x2: width - right, y1: y(value), y2: y(value)}),
    svg("text", {x: left - 8, y: y(value) + 4, "text-anchor": "end"}, formatLevel(value)),
  ]);
  const dates = ["start", "middle", "end"].map((anchor, step) => {
    const time = first + (last - first) * step / 2;
    return svg("text", {x: x(time), y: height - 6, "text-anchor": anchor},
               when(time, last - first < 3 * DAY));
  });
  const line = points.map(([time, value]) => `${x(time)},${y(value)}`).join(" ");
  const label = `From ${format(points[0][1])} to ${format(points.at(-1)[1])}`;
  box.replaceChildren(svg(
    "svg", {viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label}, levels, dates,
    svg("polygon", {class: "area", points: `${x(first)},${y(0)} ${line} ${x(last)},${y(0)}`}),
    svg("polyline", {class: "curve", points: line}),
    points.map(([time, value]) => svg("circle", {cx: x(time), cy: y(value), r: 4},
                                      svg("title", {}, `${when(time, true)}: ${format(value)}`)))));
}

// The least round number of some unit of time, in seconds, that is at least `seconds`.
function roundUp(seconds) {
  const [unit] = TIME_UNITS.findLast(([size]) => seconds >= size) ?? TIME_UNITS[0];
  const power = 10 ** Math.floor(Math.log10(Math.max(seconds / unit, 1)));
  return unit * power * [1, 2, 3, 4, 6, 8, 10].find(step => unit * power * step >= seconds);
}

function drawCharts() {
  const span = byId("span").value * DAY;
  const shown = fleet.history.filter(sample => sample.time >= fleet.gathered - span);
  const step = shown.length > 1 ? (shown.at(-1).time - shown[0].time) / 60 : 0;
  const samples = [];
  for (const sample of shown)
    if (!samples.length || sample.time >= samples.at(-1).time + step || sample === shown.at(-1))
      samples.push(sample);
  // Sums fall when an app is purged or a member revoked; such a step has no rate.
  const rates = samples.slice(1).flatMap((sample, at) => {
    const hits = sample.hits - samples[at].hits;
    const misses = sample.misses - samples[at].misses;
    return hits >= 0 && misses >= 0 && hits + misses ? [[sample.time, hits / (hits + misses)]] : [];
  });
  drawChart("rate", rates, 1, value => percent(value, 1));
  const saved = samples.map(sample => [sample.time, sample.saved_us / 1e6]);
  // Each line is a whole number of one unit, so that no label is rounded.
  const level = roundUp(Math.max(1, ...saved.map(point => point[1])) / 4);
  const [unit, name] = TIME_UNITS.findLast(([size]) => level % size === 0);
  drawChart("saved", saved, 4 * level, duration,
            value => `${count(value / unit)} ${name}`);
}

function drawMembers() {
  const members = [...fleet.members].sort((a, b) => a.revoked - b.revoked);
  const title = member => [named(member.name), member.revoked && badge("revoked")];
  const seen = ["Last report", member => member.revoked ? "–" : ago(member.last_seen), "number"];
  const served = member => fleet.targets.filter(target => target.builders.includes(member.name))
    .map(target => html("div", {}, named(target.device), small(named(target.driver))));
  byId("builders").replaceChildren(...table(members.filter(member => member.role === "builder"), [
    ["Name", title], ["Serves", served],
    ["Published", member => size(member.published_bytes), "number"], seen,
  ], "No builders. Invite one with: vkwarm-fleet invite DIR --role builder"));
  byId("members").replaceChildren(...table(members.filter(member => member.role !== "builder"), [
    ["Name", title], ["Role", member => member.role],
    ["Apps", member => member.apps.length ? named(member.apps.join(", ")) : "all"],
    ["Machines", member => count(member.machines), "number"], seen,
  ], "No readers or reporters."));
}

function drawCrashers() {
  const crashers = fleet.apps.flatMap(app => app.targets.flatMap(coverage =>
    coverage.crashers.map(crasher => ({app, coverage, ...crasher}))));
  byId("crashers").replaceChildren(...table(crashers, [
    ["App", ({app}) => appName(app)],
    ["Target", ({coverage}) => [named(coverage.device), small(named(coverage.driver))]],
    ["Recipe", ({recipe}) => html("code", {title: recipe}, recipe.slice(0, 16))],
    ["What happened", ({reason}) => html("bdi", {class: "reason"}, reason)],
  ], "No pipeline has crashed or hung a builder's driver."));
}

function draw() {
  document.querySelector("main").hidden = false;
  byId("url").textContent = fleet.url;
  byId("age").textContent = `Head ${count(fleet.sequence)} · as of ${when(fleet.gathered, true)}`;
  for (const part of [drawTiles, drawNotices, drawCoverage, drawCharts, drawMembers, drawCrashers])
    part();
}

async function refresh() {
  try {
    // fetch refuses a relative URL in a page that was opened with a password in its own.
    const reply = await fetch(new URL("v1/status", location.origin + location.pathname));
    if (!reply.ok) throw new Error(`${reply.status} ${(await reply.text()).slice(0, 300)}`);
    fleet = await reply.json();
    byId("problem").hidden = true;
    draw();
  } catch (error) {
    byId("problem").textContent = `Cannot get the fleet's status: ${error.message}`;
    byId("problem").hidden = false;
  }
}

byId("filter").addEventListener("input", drawCoverage);
byId("span").addEventListener("change", drawCharts);
addEventListener("resize", () => fleet && drawCharts());
document.addEventListener("visibilitychange", () => document.hidden || refresh());
setInterval(() => document.hidden || refresh(), REFRESH_MS);
refresh();
