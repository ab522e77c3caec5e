// The seasonal profiles of same_phase.py. The lags lie along the vector lanes: 16 for each side, of which 14 are used.
#pragma once
#include "scaled_record.h"

constexpr int SEASONS = 10, LONG_CYCLES = 4, ALIGNMENT_READINGS = 24, NUM_PROFILES = 3;

struct Profiles {
  double values[NUM_PROFILES];
  float support[NUM_PROFILES], spread[NUM_PROFILES];
};

inline float smallest(Vec v) {
  for (int n = 1; n < LANES; n *= 2) v = minimum(interleave<0>(v, v), interleave<1>(v, v));
  return v[0];
}

// Gives the profiles of a record's rows, which must be asked for in order.
template <bool TWO_SIDED>
class ProfileRun {
  static constexpr int LAGS = 16 * (1 + TWO_SIDED), KEPT = 64;  // readings; more than one window holds
  struct Reading {
    double time, value, trust;
    float mistrust;
  };
  static constexpr Reading NONE = {};
  struct Lagged {
    double values[LAGS];
    float weights[LAGS];
  };

  const Record& record;
  std::vector<Reading> readings;  // by rank, and then two that never come
  double shifts[LAGS];
  float is_season[LAGS];
  int reading_cursors[LAGS] = {}, gap_cursors[LAGS] = {};  // the rank of the first reading at or after each lag
  Lagged of_readings[KEPT];
  WindowSums<3 * LAGS> sums{KEPT};
  // The readings on either side of each lag, for one row.
  double left_values[LAGS] = {}, right_values[LAGS] = {};
  float since[LAGS] = {}, until[LAGS] = {}, left_mistrusts[LAGS] = {}, right_mistrusts[LAGS] = {};

  void interpolate(int row, int* cursors, Lagged& lagged) {
    const Reading* const by_rank = readings.data();
    const double time = record.times[row];
    const int before = record.before[row], through = record.through(row), count = record.count;
    for (int k = 0; k < LAGS; k++) {
      if (shifts[k] == 0) continue;
      const double wanted = time + shifts[k];
      int rank = cursors[k];
      rank += (by_rank[rank].time < wanted - 1e-6) + (by_rank[rank + 1].time < wanted - 1e-6);  // spares most branches
      while (by_rank[rank].time < wanted - 1e-6) rank++;
      cursors[k] = rank;
      const bool is_usable = rank < before || (TWO_SIDED && rank > through && rank < count);
      const Reading& left = is_usable ? by_rank[std::max(rank - 1, 0)] : NONE;
      const Reading& right = is_usable ? by_rank[rank] : NONE;
      since[k] = wanted - left.time, until[k] = right.time - wanted;
      left_values[k] = left.value, right_values[k] = right.value;
      left_mistrusts[k] = left.mistrust, right_mistrusts[k] = right.mistrust;
    }
    float shares[LAGS];
    for (int k = 0; k < LAGS; k += LANES) {
      const Vec past = load(since + k), ahead = at_least(load(until + k), 0.f);
      const Vec share = clamp(past / at_least(past + ahead, 1e-6f), 0.f, 1.f), bridge = 2 * share * ahead + 1;
      const Vec mistrust = lerp(load(left_mistrusts + k), load(right_mistrusts + k), share);  // 0 if unusable
      const IntVec is_usable = (mistrust > 0) & (past > -1e-6f);
      store(lagged.weights + k, is_usable ? 1 / (bridge * bridge * mistrust) : Vec{});
      store(shares + k, share);
    }
    for (int k = 0; k < LAGS; k += DOUBLE_LANES)
      store(lagged.values + k, lerp(load(left_values + k), load(right_values + k), load_as_doubles(shares + k)));
  }

  void add_reading(int rank) {
    Lagged& lagged = of_readings[rank % KEPT];
    interpolate(record.row_of(rank), reading_cursors, lagged);
    double terms[3 * LAGS];
    for (int k = 0; k < LAGS; k += DOUBLE_LANES) {
      const DoubleVec difference = clamp(load(lagged.values + k) - readings[rank].value, -1e5, 1e5);
      const DoubleVec weight = load_as_doubles(lagged.weights + k) * readings[rank].trust;
      store(terms + k, weight), store(terms + LAGS + k, weight * difference);
      store(terms + 2 * LAGS + k, weight * difference * difference);
    }
    sums.add(terms);
  }

 public:
  // `trust(row)` is near 0 for an outlier, else near 1.
  template <class Trust>
  ProfileRun(const Record& record, Trust trust) : record(record), readings(record.count + 2) {
    for (int rank = 0; rank < record.count; rank++) {
      const int row = record.row_of(rank);
      const double trusted = trust(row);
      readings[rank] = {record.times[row], record.values[row], trusted, 1 / float(trusted)};
    }
    readings[record.count].time = readings[record.count + 1].time = INFINITY;
    for (int k = 0; k < LAGS; k++) {
      const int place = k % 16;
      const double lag = place < SEASONS ? (place + 1) * record.cycles[0] : (place - SEASONS + 1) * record.cycles[1];
      shifts[k] = place >= SEASONS + LONG_CYCLES ? 0 : k < 16 ? -lag : lag, is_season[k] = place < SEASONS;
    }
  }

  Profiles at(int row, double baseline) {
    const int needed = std::min(record.through(row) + TWO_SIDED * ALIGNMENT_READINGS, record.count);
    while (sums.added < needed) add_reading(sums.added);
    Lagged of_gap;
    if (!record.observed[row]) interpolate(row, gap_cursors, of_gap);
    const Lagged& lagged = record.observed[row] ? of_readings[record.before[row] % KEPT] : of_gap;

    float moments[3 * LAGS], aligned[LAGS], mismatches[LAGS], weights[NUM_PROFILES][LAGS];
    sums.template around<TWO_SIDED>(record, row, ALIGNMENT_READINGS, moments);
    for (int k = 0; k < LAGS; k += DOUBLE_LANES)
      store(aligned + k, clamp(load(lagged.values + k) - baseline, -1e6, 1e6));
    Vec least = splat(INFINITY);
    for (int k = 0; k < LAGS; k += LANES) {
      const Vec count = at_least(load(moments + k), 0.f) + 1e-3f, offset = load(moments + LAGS + k) / count;
      const Vec variance = at_least(load(moments + 2 * LAGS + k) / count - offset * offset, 0.f);
      const Vec mismatch = (variance + 1e-2f) * (1 + 4 / count);
      const Vec weight = load(lagged.weights + k) * (count / (count + 1));
      least = minimum(least, mismatch / (weight + 1e-6f));
      store(aligned + k, load(aligned + k) - offset), store(mismatches + k, mismatch), store(weights[2] + k, weight);
      store(weights[0] + k, weight * load(is_season + k)), store(weights[1] + k, weight * (1 - load(is_season + k)));
    }
    const float best = smallest(least);
    for (int k = 0; k < LAGS; k += LANES) {
      const Vec match = at_most(best / load(mismatches + k), 1.f);
      store(weights[2] + k, load(weights[2] + k) * (match * match));
    }

    Profiles profiles;
    for (int p = 0; p < NUM_PROFILES; p++) {
      auto weighted_sum = [&](auto term) {
        Vec sum = {};
        for (int k = 0; k < LAGS; k += LANES) sum += load(weights[p] + k) * term(load(aligned + k));
        return total(sum);
      };
      const float support = weighted_sum([](Vec) { return 1.f; });
      const float mean = weighted_sum([](Vec x) { return x; }) / (support + 1e-3f);
      profiles.values[p] = baseline + mean, profiles.support[p] = support;
      profiles.spread[p] = weighted_sum([&](Vec x) { return absolute(x - mean); }) / (support + 1e-3f);
    }
    return profiles;
  }
};
