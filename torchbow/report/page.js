const player = document.querySelector("audio");
const systems = [...document.querySelectorAll("svg")];
let stopAt = Infinity;

function hear(note) {
  document.querySelectorAll(".playing").forEach((element) => element.classList.remove("playing"));
  note.classList.add("playing");
  player.currentTime = Number(note.dataset.start);
  stopAt = Number(note.dataset.stop);
  player.play();
}

function follow() {
  if (player.currentTime >= stopAt) player.pause();
  for (const system of systems) {
    const { from, to, left, scale } = system.dataset;
    const inside = player.currentTime >= from && player.currentTime < to;
    const x = inside ? Number(left) + (player.currentTime - from) * scale : -10;
    system.querySelector(".cursor").setAttribute("transform", `translate(${x})`);
  }
  if (!player.paused) requestAnimationFrame(follow);
}

for (const note of document.querySelectorAll("[data-start]")) {
  note.addEventListener("click", () => hear(note));
  note.addEventListener("keydown", (event) => event.key === "Enter" && hear(note));
}
player.addEventListener("play", follow);
player.addEventListener("pause", () => (stopAt = Infinity));
