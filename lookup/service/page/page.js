"use strict";
// Titles, ids and file names are other people's text: they reach the page only as text nodes.

const COLOURS = ["#2358c4", "#b4530a", "#14795a", "#8a3ab9", "#b02a5b", "#4d6478"];
const TICK_SECONDS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600];
const byId = (id) => document.getElementById(id);
const SEVERITY = ["allow", "review", "block"];
let lastFiles = [];
let running = null;
// The stretch in the player: its button, the player's time at which it ends, and its request.
let playing = null;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function clock(seconds, digits = 1) {
  const rounded = Number(seconds.toFixed(digits));
  const rest = (rounded % 60).toFixed(digits).padStart(digits ? digits + 3 : 2, "0");
  const minutes = Math.floor(rounded / 60);
  if (minutes < 60) return `${minutes}:${rest}`;
  return `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

function field(match, name) {
  return Object.entries(match.metadata).find(([key]) => key.toLowerCase() === name)?.[1];
}

function say(text, failed = false) {
  byId("status").textContent = text;
  byId("status").classList.toggle("failed", failed);
}

// Which member of an archive and which audio stream, or nothing for a file that is one sound.
function place({ member, stream }) {
  return [member, stream && `stream ${stream}`].filter(Boolean).join(", ");
}

// The timeline has the members end to end, and the streams of each side by side.
function memberStarts(sounds) {
  const starts = new Map();
  let end = 0;
  for (const { member, seconds } of sounds) {
    if (!starts.has(member)) starts.set(member, end);
    end = Math.max(end, starts.get(member) + seconds);
  }
  return starts;
}

const inSound = (sound) => (one) => one.member === sound.member && one.stream === sound.stream;
const span = (start, end) => `${clock(start)} – ${clock(end)}`;
const tag = (decision) => element("span", `tag ${decision}`, decision);

function row(answer, match, number, title) {
  const evidence = answer.evidence.filter(inSound(match)).find((one) => one.track === match.track);
  const button = element("button", "", "Play");
  button.setAttribute("aria-description", `match ${number}`);
  button.addEventListener("click", () => play(answer, match, number, button));
  const where = place(match) && `in ${place(match)}`;
  const details = [field(match, "artist"), title !== match.track && match.track, where];
  const cells = [
    [element("span", "number", number)],
    [
      element("bdi", "title", title),
      element("small", "", details.filter(Boolean).join(" · ")),
      element("small", "", tag(evidence.decision), `: ${evidence.reason}`),
      element("small", "", match.outdone_by ? `${match.outdone_by} explains this better` : ""),
    ],
    [span(match.query_start, match.query_end)],
    [span(match.track_start, match.track_end)],
    [match.confidence > 0.99999 ? "> 99.999%" : `${(100 * match.confidence).toFixed(3)}%`],
    [`× ${match.tempo.toFixed(2)}${match.reversed ? " reversed" : ""}`],
    [`${match.pitch_cents > 0 ? "+" : ""}${match.pitch_cents} cents`],
    answer.isHash ? [] : [button],
  ].map((cell) => element("td", "", ...cell));
  const headers = [...document.querySelectorAll("th")].slice(2, -1);
  headers.forEach((header, index) => (cells[index + 2].dataset.label = header.textContent));
  return element("tr", "", ...cells);
}

function drawAxis(seconds) {
  const most = Math.max(3, Math.floor(byId("axis").clientWidth / 90));
  const step = TICK_SECONDS.find((one) => seconds / one <= most) ?? Math.ceil(seconds / most);
  for (let time = 0; time < seconds * (1 - 0.5 / most); time += step) {
    const tick = element("span", "", clock(time, 0));
    tick.style.left = `${(100 * time) / seconds}%`;
    byId("axis").append(tick);
  }
}

// The rule and the passage behind the upload's decision, if the strictest track's is that decision.
function ruling({ decision, evidence: [first] }) {
  if (first?.decision !== decision || first.rule === null) return "";
  const passages = first.passages.map(([start, end]) => span(start, end)).join(", ");
  const where = passages ? `the passage ${passages} of ${first.track}` : first.track;
  return `${first.rule === 0 ? "The allow-list" : `Rule ${first.rule}`}, for ${where}`;
}

function showVerdict(answer) {
  byId("verdict").hidden = false;
  byId("verdict").className = answer.decision;
  byId("decision").textContent = answer.decision;
  byId("reason").textContent = answer.reason;
  const facts = {
    Rule: ruling(answer),
    Context: Object.entries(answer.context).map((pair) => pair.join("=")).join(", "),
    Catalog: answer.snapshot && `${answer.catalog}, snapshot ${answer.snapshot}`,
    Policy: answer.policy.slice(0, 12),
    Request: answer.request_id,
  };
  for (const [name, value] of Object.entries(facts)) {
    if (value) byId("facts").append(element("dt", "", name), element("dd", "", value));
  }
}

function showSounds({ sounds, evidence }) {
  byId("contents").hidden = !sounds.some(place);
  for (const sound of sounds.filter(place)) {
    const strictest = evidence.find(inSound(sound));
    const found = strictest ? tag(strictest.decision) : sound.note ?? "no match";
    const outcome = element("small", "", `${clock(sound.seconds)} · `, found);
    byId("sounds").append(element("li", "", element("bdi", "", place(sound)), outcome));
  }
}

function show(answer) {
  showSounds(answer);
  const count = answer.matches.length;
  const found = count ? `${count} ${count === 1 ? "match" : "matches"}` : "no match";
  say(`${answer.query} (${clock(answer.seconds)}): ${found}${answer.note ? `, ${answer.note}` : ""}`);
  byId("warnings").append(...answer.warnings.map((warning) => element("li", "", warning)));
  byId("result").hidden = !count;
  const lanes = new Map();
  const starts = memberStarts(answer.sounds);
  const start = (match) => starts.get(match.member) + match.query_start;
  answer.matches.toSorted((a, b) => start(a) - start(b)).forEach((match, index) => {
    if (!lanes.has(match.track)) {
      const lane = byId("lanes").appendChild(element("div", "lane"));
      lanes.set(match.track, { lane, colour: COLOURS[lanes.size % COLOURS.length] });
    }
    const { lane, colour } = lanes.get(match.track);
    const title = field(match, "title") || match.track;
    const bar = lane.appendChild(element("div", "bar", `${index + 1}. ${title}`));
    bar.title = title;
    bar.style.left = `${(100 * start(match)) / answer.seconds}%`;
    bar.style.width = `${(100 * (match.query_end - match.query_start)) / answer.seconds}%`;
    const line = byId("matches").appendChild(row(answer, match, index + 1, title));
    for (const part of [bar, line]) part.style.setProperty("--colour", colour);
  });
  if (count) drawAxis(answer.seconds);
}

// As a form, whose file name is only a label. A service that keeps uploads takes `name` for an id.
function send(route, file, parameters, signal) {
  const token = byId("token").value.trim();
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const body = new FormData();
  body.append("file", file);
  const address = `v1/${route}?${new URLSearchParams(parameters)}`;
  return fetch(address, { method: "POST", body, headers, signal });
}

function stop() {
  if (!playing) return;
  playing.request.abort();
  playing.button.textContent = "Play";
  playing = null;
  byId("player").pause();
}

async function startPlayer(blob, start, end) {
  const player = byId("player");
  URL.revokeObjectURL(player.src.split("#")[0]);
  player.src = `${URL.createObjectURL(blob)}#t=${start}`;
  playing.end = end;
  await player.play();
}

// The browser plays a plain file itself. The service decodes what it cannot, or would time wrongly.
async function play(answer, match, number, button) {
  const wasPlaying = playing?.button === button;
  stop();
  if (wasPlaying) return;
  const { query_start: start, query_end: end } = match;
  const { signal } = (playing = { button, end: Infinity, request: new AbortController() }).request;
  button.textContent = "Stop";
  byId("listening").hidden = false;
  byId("playing").textContent = `${number}. ${place(match) || answer.query}, ${span(start, end)}`;
  try {
    if (!place(match) && !answer.warnings.length) {
      const started = await startPlayer(answer.file, start, end).then(() => true, () => false);
      if (started || signal.aborted) return;
    }
    const sound = answer.sounds.findIndex(inSound(match));
    const response = await send("excerpt", answer.file, { sound, start, end }, signal);
    if (!response.ok) throw new Error((await response.json()).error);
    await startPlayer(await response.blob(), 0, Infinity);
  } catch (error) {
    if (signal.aborted) return;
    stop();
    byId("playing").textContent = `Cannot play it: ${error.message}`;
  }
}

function clear() {
  stop();
  for (const id of ["lanes", "axis", "matches", "warnings", "facts", "sounds"]) {
    byId(id).replaceChildren();
  }
  for (const id of ["verdict", "result", "contents", "listening"]) byId(id).hidden = true;
}

function context() {
  const pairs = byId("context").value.split(",").filter((pair) => pair.trim());
  return pairs.map((pair) => {
    const [name, ...value] = pair.split("=");
    return [`context.${name.trim()}`, value.join("=").trim()];
  });
}

async function judged(file, signal) {
  try {
    const isHash = /^\s*\{/.test(await file.slice(0, 64).text());
    const response = await send("filter", file, context(), signal);
    return { ...(await response.json()), file, isHash, status: response.status };
  } catch (error) {
    return { file, error: `${file.name}: no answer from the service: ${error.message}` };
  }
}

function present(answer) {
  clear();
  if (answer.decision) showVerdict(answer);
  byId("sign-in").hidden = answer.status !== 401;
  if (answer.status === 200) show(answer);
  else if (answer.status !== 401) say(answer.error, true);
  else {
    say(byId("token").value ? "That token is wrong." : "", true);
    byId("token").focus();
  }
}

// Of several files, it lists every decision and opens the strictest. No answer counts as a review.
async function identify(files) {
  if (!files.length) return;
  lastFiles = files;
  running?.abort();
  const { signal } = (running = new AbortController());
  const severity = (answer) => SEVERITY.indexOf(answer.decision ?? "review");
  let strictest = null;
  clear();
  byId("files").replaceChildren();
  for (const file of files) {
    say(`Listening to ${file.name}…`);
    const answer = await judged(file, signal);
    if (signal.aborted) return;
    if (answer.status === 401) return present(answer);
    if (!strictest || severity(answer) > severity(strictest)) strictest = answer;
    if (files.length === 1) break;
    const button = element("button", "", element("bdi", "", file.name));
    button.addEventListener("click", () => present(answer));
    const outcome = answer.decision ? tag(answer.decision) : "not checked";
    byId("files").append(element("li", "", button, " ", outcome));
  }
  present(strictest);
}

byId("player").addEventListener("timeupdate", ({ target }) => {
  if (playing && target.currentTime >= playing.end) stop();
});
byId("player").addEventListener("ended", stop);
byId("file").addEventListener("change", ({ target }) => {
  identify([...target.files]);
  target.value = ""; // so that choosing the same file again counts as a change
});
for (const form of document.forms) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    identify(lastFiles);
  });
}
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    event.preventDefault();
    byId("drop").classList.toggle("over", name === "dragover");
    if (name === "drop") identify([...event.dataTransfer.files]);
  });
}
