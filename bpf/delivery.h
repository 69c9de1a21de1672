/* Judging a datagram that the host is to answer, with no reply of ours in view. */
#pragma once

#include "census.h"
#include "receipts.h"
#include "request.h"

struct delivery {
	struct address source, destination;
	__u32 udp_offset;
	__be16 source_port;
	bool ipv6;
};

/* Says why a datagram is refused, or NONE, and counts that. flags is its first byte. */
__noinline int judge_delivery(const struct policy *policy, const struct delivery *d, __u8 flags, __u64 tai_ns)
{
	struct census *all = array_at(&census, 0);
	struct cpu *cpu = array_at(&cpus, 0);
	enum reason refusal;
	struct address client;
	enum verdict verdict;
	__u64 hash;

	if (!all || !cpu || !policy || !d)
		return NONE;
	cpu->counters.arrivals[flags % ARRIVAL_KINDS]++;
	if (!is_request(flags, d->source_port))
		return NONE;
	client = client_of(policy, d->source, d->ipv6);
	hash = hash_client(&client);
	verdict = admit(policy, &d->source, hash, tai_ns);
	refusal = refusal_of(verdict);
	if (verdict == SEND_KISS) /* which only a request that we answer can get */
		refusal = RATE_LIMITED;
	count_client(all, hash, tai_ns);
	sample_request(all, cpu, &client, flags, refusal, tai_ns);
	if (!refusal && is_unwanted_control(policy, &d->source, flags))
		refusal = CONTROL;
	if (refusal)
		cpu->counters.dropped[counter_slot(refusal)]++;
	return refusal;
}
