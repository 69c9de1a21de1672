/* The saved pairs of receive and transmit times. Go saves them; either side
 * takes them. maps/pairs.go is the Go twin.
 *
 * A pair is one word, so that one compare-and-swap takes it exactly once:
 *
 *     receive time, less its mark:  | implied | tag (36) | low bits |
 *     set:                          low bits, scrambled by the tag
 *     word:                         | tag (36) | transmit - receive (28) |
 *
 * The implied bits are settled by MAX_PAIR_AGE_S. The delay is in units of
 * 2^-30 s and never 0, so 0 is an empty way.
 */
#pragma once

#include "clock.h"

#define PAIR_DELAY_MASK ((1ULL << PAIR_DELAY_BITS) - 1)

/* Removes the pair for a receive time, and gives its transmit time. */
static __always_inline bool take_pair(__u64 receive, __u64 now, __u64 *transmit)
{
	__u32 set_bits = tables.pair_set_bits;
	__u64 key = receive >> MARK_BITS;
	__u64 tag = key >> set_bits << PAIR_DELAY_BITS;
	struct pair_set *set;

	if (!(receive & MARK_SAVED) || now - receive >= (__u64)MAX_PAIR_AGE_S << 32)
		return false;
	set = array_at(&pairs, (key ^ (tag >> PAIR_DELAY_BITS) * GOLDEN_RATIO >> 32) &
				       ((1U << set_bits) - 1));
	if (!set)
		return false;

	for (int i = 0; i < PAIR_WAYS; i++) {
		__u64 word = READ_ONCE(set->ways[i]);

		if (word && (word & ~PAIR_DELAY_MASK) == tag) {
			*transmit = (key + (word & PAIR_DELAY_MASK)) << MARK_BITS;
			return __sync_val_compare_and_swap(&set->ways[i], word, 0) == word;
		}
	}
	return false;
}
