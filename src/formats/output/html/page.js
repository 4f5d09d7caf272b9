// @ts-check

/**
 * @typedef {{id: string, node: number, start: number, finish: number, memory: number,
 *   waits: number[], further: string[], state: string, critical: boolean, matches: boolean,
 *   planned: ?[number, number], lane: number}} Task
 * @typedef {{name: string, isBytes: boolean, capacity: number, usage: [number, number][]}} Gauge
 * @typedef {{name: string, speed: number, cores: number, memory: number, gauges: Gauge[]}} Host
 * @typedef {Host & {tasks: Task[], top: number, laneHeight: number, barsHeight: number}} Row
 * @typedef {{name: string, model: string, makespan: number, lowerBound: number,
 *   verdict: string, warnings: string[], criticalPath: number[], nodes: Host[],
 *   tasks: [string, number, number, number, number, number[], string[]][],
 *   progress: ?{status: string, tasks: [string, ?[number, number]][]}}} Plan
 */

const LABELS = 190;
const AXIS = 24;
const GAUGE = 24;
const GAP = 8;
const PATH_ROWS = 200;
const OFF_PLAN_ROWS = 10;

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const canvas = /** @type {HTMLCanvasElement} */ (element("chart"));
const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
const scroller = element("scroller");

let { plan, tasks, end, rows, height } = read();
const view = { from: 0, span: end };

function read() {
  /** @type {Plan} */
  const plan = JSON.parse(element("data").textContent ?? "");
  /** @type {Task[]} */
  const tasks = plan.tasks.map(([id, node, start, finish, memory, waits, further], index) => {
    const [state, planned] = plan.progress?.tasks[index] ?? ["", null];
    const drawn = { critical: false, matches: false, lane: 0 };
    return { id, node, start, finish, memory, waits, further, state, planned, ...drawn };
  });
  for (const index of plan.criticalPath) tasks[index].critical = true;
  const end = tasks.reduce(
    (latest, task) => Math.max(latest, task.finish, task.planned?.[1] ?? 0),
    plan.makespan,
  );
  return { plan, tasks, end: end || 1, ...layOut(plan, tasks) };
}

/** Takes in newer data, and keeps the zoom and the search. */
function reread() {
  const showsAll = view.span >= end;
  ({ plan, tasks, end, rows, height } = read());
  const matches = mark(/** @type {HTMLInputElement} */ (element("search")).value);
  if (matches.length === 1) element("details").textContent = describe(matches[0]);
  fillIn();
  look(view.from, showsAll ? end : view.span);
}

/**
 * One row for each node in use, with as many lanes as it runs tasks at once.
 * @param {Plan} plan @param {Task[]} tasks
 */
function layOut(plan, tasks) {
  /** @type {Row[]} */
  const all = plan.nodes.map((node) => ({
    ...node,
    tasks: [],
    top: 0,
    laneHeight: 0,
    barsHeight: 0,
  }));
  for (const task of tasks) all[task.node].tasks.push(task);
  const rows = all.filter((row) => row.tasks.length > 0);
  let top = AXIS + GAP;
  for (const row of rows) {
    /** @type {number[]} */
    const freeAt = [];
    for (const task of row.tasks.sort((a, b) => a.start - b.start || a.finish - b.finish)) {
      const lane = freeAt.findIndex((time) => time <= task.start);
      task.lane = lane < 0 ? freeAt.length : lane;
      freeAt[task.lane] = task.finish;
    }
    row.laneHeight = Math.min(18, 108 / freeAt.length);
    row.barsHeight = row.laneHeight * freeAt.length;
    row.top = top;
    top += gaugeTop(row, row.gauges.length) + GAP;
  }
  return { rows, height: top };
}

/** From the top of its row. @param {Row} row @param {number} index */
function gaugeTop(row, index) {
  return row.barsHeight + GAP / 2 + index * (GAUGE + GAP / 2);
}

/** @param {number} seconds @param {number} [places] */
function time(seconds, places = 2) {
  const total = Number(seconds.toFixed(places));
  const [hours, minutes] = [Math.floor(total / 3600), Math.floor(total / 60) % 60];
  const rest = Number((total % 60).toFixed(places));
  return (
    [hours && `${hours}h`, minutes && `${minutes}m`, rest && `${rest}s`]
      .filter(Boolean)
      .join(" ") || "0s"
  );
}

/** @param {number} bytes */
function size(bytes) {
  const power = Math.floor(Math.log2(Math.max(bytes, 1)) / 10);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power]}`;
}

/** @param {Gauge} gauge @param {number} value */
const amount = (gauge, value) => (gauge.isBytes ? size(value) : `${value}`);
const plotWidth = () => canvas.clientWidth - LABELS - GAP;
/** @param {number} seconds */
const xOf = (seconds) => LABELS + ((seconds - view.from) / view.span) * plotWidth();
/** @param {number} x */
const timeAt = (x) => view.from + ((x - LABELS) / plotWidth()) * view.span;
/** @param {number} seconds */
const clampedX = (seconds) => Math.min(Math.max(xOf(seconds), LABELS), LABELS + plotWidth());

/** @param {Task} task */
function kindOf(task) {
  if (task.matches) return "match";
  if (task.state === "running" || task.state === "released") return "running";
  if (task.state && task.state !== "pending") return "done";
  return task.critical ? "critical" : "task";
}

/** Only the rows and tasks in view are drawn, so that the size of the plan hardly matters. */
function draw() {
  const style = getComputedStyle(document.body);
  const names = [
    "paper",
    "ink",
    "quiet",
    "rule",
    "task",
    "critical",
    "memory",
    "further",
    "match",
    "done",
    "running",
  ];
  const colors = Object.fromEntries(
    names.map((name) => [name, style.getPropertyValue(`--${name}`)]),
  );
  const shown = Math.min(height, Math.floor(innerHeight * 0.7) - 2);
  canvas.style.height = `${shown}px`;
  element("spacer").style.height = `${height - shown}px`;
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = shown * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  for (const row of rows) {
    const top = row.top - scroller.scrollTop;
    if (top < shown && top + gaugeTop(row, row.gauges.length) > 0) {
      drawTasks(row, top, colors);
      for (const [index, gauge] of row.gauges.entries())
        drawGauge(gauge, top + gaugeTop(row, index), colors);
      pen.fillStyle = colors.rule;
      pen.fillRect(0, top + gaugeTop(row, row.gauges.length) + GAP / 4, canvas.clientWidth, 1);
    }
  }
  drawAxis(shown, colors);
}

/** @param {string} text @param {number} x @param {number} y @param {number} width */
function label(text, x, y, width) {
  const fitting = Math.floor((text.length * width) / pen.measureText(text).width);
  pen.fillText(
    fitting >= text.length ? text : `…${text.slice(text.length - fitting + 2)}`,
    x,
    y,
    width,
  );
}

/** @param {Row} row @param {number} top @param {Record<string, string>} colors */
function drawTasks(row, top, colors) {
  pen.fillStyle = colors.ink;
  label(row.name, GAP, top + 8, LABELS - 2 * GAP);
  pen.fillStyle = colors.quiet;
  label(
    `speed ${row.speed}, ${row.cores} × CPU, ${size(row.memory)}`,
    GAP,
    top + 25,
    LABELS - 2 * GAP,
  );
  const visible = row.tasks.filter(
    (task) => task.finish >= view.from && task.start <= view.from + view.span,
  );
  for (const kind of ["task", "done", "running", "critical", "match"]) {
    for (const task of visible.filter((task) => kindOf(task) === kind)) {
      const [left, y] = [clampedX(task.start), top + task.lane * row.laneHeight];
      const width = clampedX(task.finish) - left;
      pen.fillStyle = colors[kind];
      pen.fillRect(left, y, width > 3 ? width - 1 : Math.max(width, 1), row.laneHeight * 0.92);
      if (width > 40 && row.laneHeight >= 13) {
        pen.fillStyle = "#10151c";
        label(task.id, left + 3, y + row.laneHeight / 2, width - 7);
      }
    }
  }
  pen.fillStyle = colors.ink;
  for (const { planned, lane } of row.tasks) {
    if (!planned) continue;
    const [left, y] = [clampedX(planned[0]), top + (lane + 0.85) * row.laneHeight];
    pen.fillRect(left, y, Math.max(clampedX(planned[1]) - left - 2, 0), row.laneHeight / 10);
  }
}

/** @param {Gauge} gauge @param {number} top @param {Record<string, string>} colors */
function drawGauge(gauge, top, colors) {
  // The most in use within each pixel, so that no short peak is lost.
  const peaks = new Float64Array(Math.max(Math.ceil(plotWidth()), 1));
  gauge.usage.forEach(([seconds, used], index) => {
    const until = gauge.usage[index + 1]?.[0] ?? seconds;
    if (until <= seconds) return;
    for (let x = Math.floor(clampedX(seconds)); x < clampedX(until); x++) {
      peaks[x - LABELS] = Math.max(peaks[x - LABELS], used);
    }
  });
  const isMemory = gauge.name === "memory";
  pen.fillStyle = isMemory ? colors.memory : colors.further;
  peaks.forEach((used, x) => {
    pen.fillRect(LABELS + x, top + GAUGE, 1, -Math.min(used / (gauge.capacity || 1), 1) * GAUGE);
  });
  pen.fillStyle = colors.quiet;
  for (let x = 0; x < plotWidth(); x += 6) pen.fillRect(LABELS + x, top, 3, 0.7);
  const title = `${gauge.name}: ${amount(gauge, gauge.capacity)}`;
  if (!isMemory) label(title, GAP, top + GAUGE / 2, LABELS - 2 * GAP);
}

/** The next round number of seconds, minutes or hours. @param {number} seconds */
function roundStep(seconds) {
  const unit = [3600, 60].find((unit) => seconds > unit / 3) ?? 1;
  const decade = unit * 10 ** Math.floor(Math.log10(seconds / unit));
  return decade * ([1, 2, 5].find((factor) => decade * factor >= seconds) ?? 10);
}

/** @param {number} shown @param {Record<string, string>} colors */
function drawAxis(shown, colors) {
  pen.fillStyle = colors.paper;
  pen.fillRect(0, 0, canvas.clientWidth, AXIS);
  const step = roundStep((view.span * 110) / Math.max(plotWidth(), 110));
  pen.fillStyle = colors.quiet;
  for (let tick = Math.ceil(view.from / step); tick * step <= view.from + view.span; tick++) {
    pen.fillRect(xOf(tick * step), AXIS - 6, 1, 6);
    pen.fillText(time(tick * step, 4), xOf(tick * step) + 4, AXIS / 2);
  }
  pen.fillStyle = colors.ink;
  if (xOf(plan.lowerBound) >= LABELS) {
    for (let y = AXIS; y < shown; y += 8) pen.fillRect(xOf(plan.lowerBound), y, 1, 4);
  }
}

/** @param {number} from @param {number} span */
function look(from, span) {
  view.span = Math.min(Math.max(span, end / 1e6), end);
  view.from = Math.min(Math.max(from, 0), end - view.span);
  draw();
}

/** @param {number} factor @param {number} [centre] */
function zoom(factor, centre = view.from + view.span / 2) {
  look(centre - (centre - view.from) * factor, view.span * factor);
}

/** @param {Task} task */
function describe(task) {
  const waits = task.waits.length
    ? `, waits for ${task.waits.map((other) => tasks[other].id).join(", ")}`
    : "";
  const where = `${task.id}${task.state && ` (${task.state})`} on ${plan.nodes[task.node].name}`;
  const takes = [size(task.memory), ...task.further].join(", ");
  const planned = task.planned
    ? ` (planned: ${task.planned.map((at) => time(at)).join(" to ")})`
    : "";
  return `${where}: ${time(task.start)} to ${time(task.finish)}${planned}, ${takes}${waits}`;
}

/** @param {PointerEvent} event */
function point(event) {
  if (event.buttons)
    return look(view.from - (event.movementX / plotWidth()) * view.span, view.span);
  const [y, at, slack] = [
    event.offsetY + scroller.scrollTop,
    timeAt(event.offsetX),
    view.span / plotWidth(),
  ];
  const row = rows.findLast((row) => row.top <= y);
  if (!row || event.offsetX < LABELS) return;
  const lane = Math.floor((y - row.top) / row.laneHeight);
  const task = row.tasks.find(
    (task) => task.lane === lane && task.start - slack <= at && at <= task.finish + slack,
  );
  const inUse = row.gauges.map((gauge) => {
    const used = gauge.usage.findLast(([seconds]) => seconds <= at)?.[1] ?? 0;
    return `${gauge.name} ${amount(gauge, used)} of ${amount(gauge, gauge.capacity)}`;
  });
  element("details").textContent = task
    ? describe(task)
    : `${row.name} at ${time(at)}: ${inUse.join(", ")}`;
}

/** @param {string} query */
function mark(query) {
  for (const task of tasks)
    task.matches = query !== "" && task.id.toLowerCase().includes(query.toLowerCase());
  const matches = tasks.filter((task) => task.matches);
  element("found").textContent = query && `${matches.length} found`;
  return matches;
}

/** @param {string} query */
function find(query) {
  const matches = mark(query);
  const best = matches.find((task) => task.id === query) ?? matches[0];
  if (!best) return draw();
  element("details").textContent = describe(best);
  scroller.scrollTop = (rows.find((row) => row.tasks.includes(best))?.top ?? 0) - AXIS - GAP;
  look((best.start + best.finish - view.span) / 2, view.span);
}

/** @param {HTMLElement} parent @param {string} tag @param {string} text */
function add(parent, tag, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

/** The tasks that have ended and whose runtimes were furthest from what was planned. */
function listOffPlan() {
  const ended = tasks.flatMap((task) => {
    if (!task.planned || task.state !== "succeeded") return [];
    const [start, finish] = task.planned;
    return [{ task, start, planned: finish - start, took: task.finish - task.start }];
  });
  ended.sort((a, b) => Math.abs(b.took - b.planned) - Math.abs(a.took - a.planned));
  element("against").hidden = ended.length === 0;
  for (const { task, start, planned, took } of ended.slice(0, OFF_PLAN_ROWS)) {
    const row = add(element("off"), "tr");
    const times = [start, task.start, planned, took].map((seconds) => time(seconds));
    for (const cell of [task.id, plan.nodes[task.node].name, ...times]) add(row, "td", cell);
  }
}

function fillIn() {
  for (const id of ["warnings", "legend", "steps", "off"]) element(id).replaceChildren();
  listOffPlan();
  document.title = `${plan.name || "Plan"} · dagstow`;
  element("name").textContent = plan.name || "Plan";
  const about = `${tasks.length.toLocaleString("en")} tasks on ${rows.length} of ${plan.nodes.length} nodes, ${plan.model} model`;
  element("about").textContent = plan.progress ? `${about}; ${plan.progress.status}` : about;
  element("makespan").textContent = time(plan.makespan, plan.makespan > 60 ? 0 : 2);
  element("bound").textContent = time(plan.lowerBound, plan.makespan > 60 ? 0 : 2);
  element("gap").textContent =
    `${(plan.lowerBound ? 100 * (plan.makespan / plan.lowerBound - 1) : 0).toFixed(1)}%`;
  element("limit").textContent = plan.verdict;
  for (const warning of plan.warnings) add(element("warnings"), "li", warning);
  const progress = plan.progress
    ? [
        ["running", "running"],
        ["done", "ended"],
        ["ink", "thin line: as planned"],
      ]
    : [];
  for (const [kind, text] of [
    ["task", "task"],
    ["critical", "critical path"],
    ...progress,
    ["memory", "memory, up to the dotted capacity"],
    ...(rows.some((row) => row.gauges.length > 1) ? [["further", "further resources"]] : []),
  ]) {
    add(element("legend"), "span", text).style.borderColor = `var(--${kind})`;
  }
  for (const task of plan.criticalPath.slice(0, PATH_ROWS).map((index) => tasks[index])) {
    const row = add(element("steps"), "tr");
    for (const cell of [
      task.id,
      plan.nodes[task.node].name,
      time(task.start),
      time(task.finish),
      size(task.memory),
    ])
      add(row, "td", cell);
  }
  const more = plan.criticalPath.length - PATH_ROWS;
  if (more > 0) add(add(element("steps"), "tr"), "td", `and ${more} more`);
}

fillIn();
draw();
addEventListener("resize", draw);
addEventListener("refreshed", reread);
scroller.addEventListener("scroll", draw);
canvas.addEventListener("pointermove", point);
canvas.addEventListener(
  "wheel",
  (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(Math.exp(event.deltaY / 300), timeAt(event.offsetX));
  },
  { passive: false },
);
element("zoom-in").addEventListener("click", () => zoom(0.5));
element("zoom-out").addEventListener("click", () => zoom(2));
element("reset").addEventListener("click", () => look(0, end));
element("search").addEventListener("input", (event) =>
  find(/** @type {HTMLInputElement} */ (event.target).value),
);
