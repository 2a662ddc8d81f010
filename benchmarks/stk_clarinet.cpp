// Prints the shortest of several times, in seconds, that STK's clarinet takes to play ten seconds.
#include <stk/Clarinet.h>

#include <algorithm>
#include <chrono>
#include <cstdio>

int main() {
  stk::Stk::setSampleRate(44100);
  stk::Clarinet clarinet(50);
  stk::StkFrames frames(441000, 1);
  clarinet.noteOn(220, 0.8);
  double best = 1e9;
  for (int run = 0; run < 20; run++) {
    const auto start = std::chrono::steady_clock::now();
    clarinet.tick(frames);
    best = std::min(best, std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
  }
  std::printf("%g\n", best);
}
