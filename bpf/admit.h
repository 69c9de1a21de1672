/* Access rules, rate limits and the cap on replies. maps/admit.go is the Go twin. */
#pragma once

#include "parse.h"

/* Verdicts on a request over its client's rate, beside the reasons for a refusal. */
#define SEND_KISS (-1)
#define LET_LEAK (-2)

#define BUCKET_TIME_MASK ((1ULL << BUCKET_TIME_BITS) - 1)
#define BUCKET_LIMITED (1ULL << BUCKET_TIME_BITS)
#define BUCKET_TAG_MASK (~0ULL << (BUCKET_TIME_BITS + 1))

/* The sender, as the limits group senders. */
static __always_inline struct address client_of(const struct policy *policy, struct address source, bool ipv6)
{
#pragma unroll
	for (int i = 0; i < 2; i++)
		source.halves[i] &= ipv6 ? policy->mask6.halves[i] : policy->mask4.halves[i];
	return source;
}

/* Multiply-shift with a secret key, then stirred: nobody outside can choose
 * addresses that collide.
 */
static __always_inline __u64 hash_client(const struct address *client)
{
	__u64 hash = tables.hash_key[4];

#pragma unroll
	for (int i = 0; i < 4; i++)
		hash += tables.hash_key[i] * (__u32)(client->halves[i / 2] >> i % 2 * 32);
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

static __always_inline __u64 descend(__u64 slot, const struct boundary *b, __u64 high, __u64 low)
{
	return 2 * slot + 1 - borrows(high, b->high, borrows(low, b->low, 0));
}

/* Goes on with a search below the levels that are in the policy-> Returns 0 if
 * the rest of the tree is missing.
 */
__noinline __u32 search_lower_rules(const struct policy *policy, __u64 slot, __u64 high, __u64 low)
{
	void *tree = policy ? array_at(&rules, policy->slot) : NULL;

	if (!tree)
		return 0;
	for (int level = TOP_RULE_LEVELS; level < MAX_RULE_LEVELS && level < policy->rule_levels; level++) {
		const struct boundary *b = array_at(tree, slot);

		if (!b)
			return 0;
		slot = descend(slot, b, high, low);
	}
	return slot;
}

/* The rules are the addresses at which the verdict changes. They are laid out as
 * a binary heap, from slot 1, so that the top of the tree stays in the cache.
 */
static __always_inline bool allowed(const struct policy *policy, const struct address *source)
{
	__u64 high = bpf_be64_to_cpu(source->halves[0]), low = bpf_be64_to_cpu(source->halves[1]);
	__u32 levels = policy->rule_levels;
	__u64 slot = 1;

	for (__u32 level = 0; level < TOP_RULE_LEVELS && level < levels; level++)
		slot = descend(slot, &policy->top_rules[slot], high, low);
	if (levels > TOP_RULE_LEVELS)
		slot = search_lower_rules(policy, slot, high, low);
	/* Below its top bit, the slot now counts the boundaries that were passed. */
	return slot && (slot & 1) != policy->allow_first;
}

/* A token bucket is kept as the time at which it will be full again; what is
 * left until then is its debt. An absurd debt is from long ago, or from before
 * a step of the clock.
 */
static __always_inline __u64 debt_of(const struct policy *policy, __u64 bucket, __u64 now)
{
	__u64 debt = (bucket - now) & BUCKET_TIME_MASK;

	return debt <= policy->rate_credit + 2 * policy->rate_interval + BUCKET_SLACK ? debt : 0;
}

/* Has a client's set fetched from memory while the clock is read. BPF has no
 * prefetch, and a clock reading waits for earlier loads, but not for stores.
 * A flooder's set is left alone, or the CPUs would fight over it.
 */
static __always_inline void fetch_buckets(const struct packet *p)
{
	const struct cpu *cpu = array_at(&cpus, 0);
	struct address client = client_of(p->policy, source_of(p), p->ipv6);
	__u64 hash = hash_client(&client);
	struct bucket_set *set = array_at(&buckets, hash & tables.bucket_mask);

	if (set && cpu && hash != cpu->unwelcome_hash)
		set->scratch = 0;
}

static __always_inline bool within_rate(const struct policy *policy, __u64 hash, __u64 tai_ns)
{
	struct bucket_set *set = array_at(&buckets, hash & tables.bucket_mask);
	__u64 now = tai_ns >> BUCKET_TICK_BITS, tag = hash & BUCKET_TAG_MASK, least = ~0ULL;
	__u64 *victim = NULL;

	if (!set)
		return true;
	for (int i = 0; i < BUCKET_WAYS; i++) {
		__u64 bucket = READ_ONCE(set->ways[i]), debt;

		if ((bucket & BUCKET_TAG_MASK) != tag)
			continue;
		debt = debt_of(policy, bucket, now);
		if (debt <= policy->rate_credit) {
			/* It stays marked until it has been quiet for a whole burst. */
			tag |= debt ? bucket & BUCKET_LIMITED : 0;
			set->ways[i] = tag | ((now + debt + policy->rate_interval) & BUCKET_TIME_MASK);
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
		__u64 bucket = READ_ONCE(set->ways[i]), debt = debt_of(policy, bucket, now);

		if (debt < least && !(debt && bucket & BUCKET_LIMITED)) {
			least = debt;
			victim = &set->ways[i];
		}
	}
	if (victim)
		*victim = tag | ((now + policy->rate_interval) & BUCKET_TIME_MASK);
	return true;
}

/* One bucket for everyone, in the same way. What is over its client's rate may
 * take only half, so that a flooder's leak cannot crowd out the polite.
 */
static __always_inline bool within_cap(const struct policy *policy, struct census *all, __u64 tai_ns,
				       bool excess)
{
	__u64 now = tai_ns << CAP_TICK_BITS, full = READ_ONCE(all->cap_full);

	if (full - now > 4 * (policy->cap_credit + policy->cap_interval))
		__sync_val_compare_and_swap(&all->cap_full, full, now);
	else if (full - now > policy->cap_credit >> excess)
		return false;
	__sync_fetch_and_add(&all->cap_full, policy->cap_interval);
	return true;
}

/* Says why a request is refused, or NONE, SEND_KISS or LET_LEAK. It is a function of its own,
 * so that the verifier goes through it once.
 */
__noinline int admit(const struct policy *policy, const struct address *source, __u64 hash, __u64 tai_ns)
{
	struct census *all = array_at(&census, 0);
	struct cpu *cpu = array_at(&cpus, 0);
	int verdict = NONE;
	bool excess;

	if (!policy || !source || !all || !cpu)
		return DENIED;
	if (policy->rule_levels && !allowed(policy, source)) {
		cpu->unwelcome_hash = hash;
		return DENIED;
	}
	excess = policy->rate_interval && !within_rate(policy, hash, tai_ns);
	if (unlikely(excess)) {
		__u64 draw = bpf_get_prandom_u32();

		cpu->unwelcome_hash = hash;
		if (draw >= policy->kiss_below)
			return RATE_LIMITED;
		verdict = draw < policy->leak_below ? LET_LEAK : SEND_KISS;
		if (verdict == LET_LEAK)
			cpu->counters.events[LEAKED]++;
	}
	if (policy->cap_interval && !within_cap(policy, all, tai_ns, excess))
		return OVER_CAP;
	return verdict;
}
