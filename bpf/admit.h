/* Access rules, rate limits and the cap on replies. What is off in the policy
 * is removed by the verifier. maps/admit.go is the Go twin.
 */
#pragma once

#include "parse.h"

#define BUCKET_TIME_MASK ((1ULL << BUCKET_TIME_BITS) - 1)
#define BUCKET_LIMITED (1ULL << BUCKET_TIME_BITS)
#define BUCKET_TAG_MASK (~0ULL << (BUCKET_TIME_BITS + 1))

/* The sender, as the limits group senders. */
static __always_inline struct address client_of(const struct packet *p)
{
	struct address client = source_of(p);

#pragma unroll
	for (int i = 0; i < 2; i++)
		client.halves[i] &= p->ipv6 ? policy.mask6.halves[i] : policy.mask4.halves[i];
	return client;
}

/* Multiply-shift with a secret key, then stirred: nobody outside can choose
 * addresses that collide.
 */
static __always_inline __u64 hash_client(const struct address *client)
{
	__u64 hash = policy.hash_key[4];

#pragma unroll
	for (int i = 0; i < 4; i++)
		hash += policy.hash_key[i] * (__u32)(client->halves[i / 2] >> i % 2 * 32);
	hash = (hash ^ hash >> 32) * GOLDEN_RATIO;
	return hash ^ hash >> 32;
}

/* 1 if a - b - borrow is negative. With no branch, the verifier has one path
 * through the search to follow, and the processor nothing to mispredict.
 */
static __always_inline __u64 borrows(__u64 a, __u64 b, __u64 borrow)
{
	__u64 difference = a - b - borrow;

	asm volatile("" : "+r"(difference));
	return ((~a & b) | (~(a ^ b) & difference)) >> 63;
}

/* The rules are the addresses at which the verdict changes. They are laid out as
 * a binary heap, from slot 1, so that the top of the tree stays in the cache.
 */
static __always_inline bool allowed(const struct address *source)
{
	__u64 high = bpf_be64_to_cpu(source->halves[0]), low = bpf_be64_to_cpu(source->halves[1]);
	__u32 slot = 1;

	for (__u32 left = policy.rule_slots; left > 1; left /= 2) {
		const struct boundary *b = array_at(&rules, slot);

		if (!b)
			return false;
		slot = 2 * slot + 1 - borrows(high, b->high, borrows(low, b->low, 0));
	}
	/* Below its top bit, the slot now counts the boundaries that were passed. */
	return ((slot - policy.rule_slots) & 1) != policy.allow_first;
}

/* A token bucket is kept as the time at which it will be full again; what is
 * left until then is its debt. An absurd debt is from long ago, or from before
 * a step of the clock.
 */
static __always_inline __u64 debt_of(__u64 bucket, __u64 now)
{
	__u64 debt = (bucket - now) & BUCKET_TIME_MASK;

	return debt <= policy.rate_credit + 2 * policy.rate_interval + BUCKET_SLACK ? debt : 0;
}

/* Has a client's set fetched from memory while the clock is read. BPF has no
 * prefetch, and a clock reading waits for earlier loads, but not for stores.
 * A flooder's set is left alone, or the CPUs would fight over it.
 */
static __always_inline void fetch_buckets(const struct packet *p, const struct cpu *cpu)
{
	struct address client = client_of(p);
	__u64 hash = hash_client(&client);
	struct bucket_set *set = array_at(&buckets, hash & policy.bucket_mask);

	if (set && hash != cpu->unwelcome_hash)
		set->scratch = 0;
}

/* A function of its own, so that the verifier goes through it once. */
__noinline int within_rate(__u64 hash, __u64 tai_ns)
{
	struct bucket_set *set = array_at(&buckets, hash & policy.bucket_mask);
	__u64 now = tai_ns >> BUCKET_TICK_BITS, tag = hash & BUCKET_TAG_MASK, least = ~0ULL;
	__u64 *victim = NULL;

	if (!set)
		return true;
	for (int i = 0; i < BUCKET_WAYS; i++) {
		__u64 bucket = READ_ONCE(set->ways[i]), debt;

		if ((bucket & BUCKET_TAG_MASK) != tag)
			continue;
		debt = debt_of(bucket, now);
		if (debt <= policy.rate_credit) {
			/* It stays marked until it has been quiet for a whole burst. */
			tag |= debt ? bucket & BUCKET_LIMITED : 0;
			set->ways[i] = tag | ((now + debt + policy.rate_interval) & BUCKET_TIME_MASK);
			return true;
		}
		if (!(bucket & BUCKET_LIMITED))
			set->ways[i] = bucket | BUCKET_LIMITED;
		return false;
	}

	/* A newcomer takes the fullest bucket's place, but never that of a client
	 * who is being limited: a flood of strangers frees nobody.
	 */
	for (int i = 0; i < BUCKET_WAYS && least; i++) {
		__u64 bucket = READ_ONCE(set->ways[i]), debt = debt_of(bucket, now);

		if (debt < least && !(debt && bucket & BUCKET_LIMITED)) {
			least = debt;
			victim = &set->ways[i];
		}
	}
	if (victim)
		*victim = tag | ((now + policy.rate_interval) & BUCKET_TIME_MASK);
	return true;
}

/* One bucket for everyone, in the same way. What is over its client's rate may
 * take only half, so that a flooder's leak cannot crowd out the polite.
 */
static __always_inline bool within_cap(struct census *all, __u64 tai_ns, bool excess)
{
	__u64 now = tai_ns << CAP_TICK_BITS, full = READ_ONCE(all->cap_full);

	if (full - now > 4 * (policy.cap_credit + policy.cap_interval))
		__sync_val_compare_and_swap(&all->cap_full, full, now);
	else if (full - now > policy.cap_credit >> excess)
		return false;
	__sync_fetch_and_add(&all->cap_full, policy.cap_interval);
	return true;
}

/* Says why a request is refused, or NONE; *kiss asks for a kiss-o'-death in
 * place of the time.
 */
static __always_inline enum reason admit(const struct packet *p, struct cpu *cpu,
					 struct census *all, __u64 hash, __u64 tai_ns, bool *kiss)
{
	struct address source = source_of(p);
	bool excess;

	if (policy.rule_slots && !allowed(&source)) {
		cpu->unwelcome_hash = hash;
		return DENIED;
	}
	if (unlikely(excess = policy.rate_interval && !within_rate(hash, tai_ns))) {
		__u64 luck = bpf_get_prandom_u32();

		cpu->unwelcome_hash = hash;
		if (luck >= policy.kiss_below)
			return RATE_LIMITED;
		if (luck < policy.leak_below)
			cpu->counters.events[LEAKED]++;
		else
			*kiss = true;
	}
	return policy.cap_interval && !within_cap(all, tai_ns, excess) ? OVER_CAP : NONE;
}
