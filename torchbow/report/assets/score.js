const score = document.querySelector("#score");
const { played, absent } = JSON.parse(score.dataset.notes);
const notes = played.map(([printed, start, stop, cents, slip, wrong]) => ({ printed, start, stop, cents, slip, wrong }));
const LIMITS = { cents: 15, slip: 0.04 };
const heads = new Map();
for (const head of score.querySelectorAll('.note[data-id^="n"]')) {
  const printed = Number(head.dataset.id.slice(1));
  heads.set(printed, [...(heads.get(printed) ?? []), head]);
}
const shown = new Map(notes.map((note) => [note.printed, note])); // of several passes, the last that was heard
let current;

function colour(note) {
  const aspect = document.querySelector("[name=colour]:checked").value;
  const value = note[aspect];
  const verdict = value === null ? "" : Math.abs(value) <= LIMITS[aspect] ? "right" : value > 0 ? "over" : "under";
  for (const head of heads.get(note.printed) ?? []) head.dataset.verdict = note.wrong ? "wrong" : verdict;
}

function moveCursor() {
  const note = notes.findLast(({ start }) => start <= player.currentTime + 0.02);
  if (!note || note === current) return;
  for (const together of notes.filter(({ start }) => start === note.start)) {
    shown.set(together.printed, together);
    colour(together);
  }
  current = note;
  const head = heads.get(note.printed)?.find((element) => element.getClientRects().length);
  if (!head) return;
  const [frame, at, line] = [score, head, head.closest(".system")].map((element) => element.getBoundingClientRect());
  const top = line.top - frame.top + score.scrollTop;
  const style = { left: at.left - frame.left - 3, top, width: at.width + 6, height: line.height };
  for (const [name, pixels] of Object.entries(style)) score.querySelector("#cursor").style[name] = `${pixels}px`;
  if (line.top < frame.top || line.bottom > frame.bottom) score.scrollTo({ top: top - 20 });
}

for (const [printed, elements] of heads) {
  for (const head of elements) {
    if (absent.includes(printed)) head.dataset.verdict = "absent";
    if (shown.has(printed)) head.addEventListener("click", () => hear(shown.get(printed)));
  }
}
for (const choice of document.querySelectorAll("[name=colour]")) {
  choice.addEventListener("change", () => shown.forEach(colour));
}
addEventListener("resize", () => ((current = undefined), moveCursor()));
player.addEventListener("seeked", moveCursor);
followers.push(moveCursor);
shown.forEach(colour);
