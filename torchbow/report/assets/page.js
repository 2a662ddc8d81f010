const player = document.querySelector("audio");
const systems = [...document.querySelectorAll(".lanes svg")];
const followers = [moveLaneCursors];
let stopAt = Infinity;

function hear({ start, stop }) {
  player.currentTime = Number(start);
  stopAt = Number(stop);
  player.play();
}

function choose(element) {
  document.querySelector(".playing")?.classList.remove("playing");
  element.classList.add("playing");
  hear(element.dataset);
}

function moveLaneCursors() {
  for (const system of systems) {
    const { from, to, left, scale } = system.dataset;
    const inside = player.currentTime >= from && player.currentTime < to;
    const x = inside ? Number(left) + (player.currentTime - from) * scale : -10;
    system.querySelector(".cursor").setAttribute("transform", `translate(${x})`);
  }
}

function follow() {
  if (player.currentTime >= stopAt) return player.pause();
  followers.forEach((move) => move());
  if (!player.paused) requestAnimationFrame(follow);
}

for (const element of document.querySelectorAll("[data-start]")) {
  element.addEventListener("click", () => choose(element));
  element.addEventListener("keydown", (event) => event.key === "Enter" && choose(element));
}
player.addEventListener("play", follow);
player.addEventListener("pause", () => (stopAt = Infinity));
