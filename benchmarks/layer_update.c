/* The arithmetic of the coarse lattice's layer update, for layer_update.py to compare with.
   INTERVALS, ROWS, LEVELS and PRICE are set at compile time, as they are for XLA. */
#include <string.h>

static inline float least(float a, float b) { return a < b ? a : b; }

/* Carry each dataset's layer across all its intervals, and write out the last layer. */
void last_layers(int datasets, const int *rises, const float candidates[2][ROWS][LEVELS],
                 const float masses[][INTERVALS][2], float out[][ROWS][LEVELS]) {
  for (int dataset = 0; dataset < datasets; dataset++) {
    float layers[2][ROWS * LEVELS] = {{0}};
    for (int i = 0; i < INTERVALS; i++) {
      const float *restrict old = layers[i % 2], *mass = masses[dataset][i];
      float *restrict next = layers[(i + 1) % 2];
      float cheapest[LEVELS] = {0};
      for (int row = ROWS - 1; row >= 0; row--) {
        const int rise = rises[row];
        const float *shifted = old + row * LEVELS - rise;
#pragma omp simd
        for (int level = 0; level < LEVELS; level++) {
          float left = candidates[0][row][level], right = candidates[1][row][level];
          float shared = least(left, mass[0]) + least(right, mass[1]);
          float before = shifted[level];
          float cost = (level >= rise ? before : 0) + (PRICE * (left + right) - shared);
          cheapest[level] = least(cost, cheapest[level]);
          next[row * LEVELS + level] = cheapest[level];
        }
      }
    }
    memcpy(out[dataset], layers[INTERVALS % 2], sizeof layers[0]);
  }
}
