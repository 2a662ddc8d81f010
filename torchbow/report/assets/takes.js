const players = [...document.querySelectorAll("audio")];
let stopAt = Infinity;

function hear({ take, start, stop }) {
  players.forEach((player, k) => k !== Number(take) && player.pause());
  players[take].currentTime = Number(start);
  stopAt = Number(stop);
  players[take].play();
}

function follow(player) {
  if (player.paused) return;
  if (player.currentTime < stopAt) return requestAnimationFrame(() => follow(player));
  stopAt = Infinity;
  player.pause();
}

for (const element of document.querySelectorAll("[data-start]")) {
  element.addEventListener("click", () => hear(element.dataset));
  element.addEventListener("keydown", (event) => event.key === "Enter" && hear(element.dataset));
}
for (const player of players) player.addEventListener("play", () => follow(player));
