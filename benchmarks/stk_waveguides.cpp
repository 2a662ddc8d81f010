// Prints the shortest of several times, in seconds, that STK's clarinet and its bowed string take to play ten seconds.
#include <stk/Bowed.h>
#include <stk/Clarinet.h>

#include <algorithm>
#include <chrono>
#include <cstdio>

template <class Instrument>
void measure() {
  Instrument instrument(50);
  stk::StkFrames frames(441000, 1);
  instrument.noteOn(220, 0.8);
  double best = 1e9;
  for (int run = 0; run < 20; run++) {
    const auto start = std::chrono::steady_clock::now();
    instrument.tick(frames);
    best = std::min(best, std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
  }
  std::printf("%g\n", best);
}

int main() {
  stk::Stk::setSampleRate(44100);
  measure<stk::Clarinet>();
  measure<stk::Bowed>();
}
