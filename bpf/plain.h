/* A short way through serve.h for what nearly every frame is: a plain request with no tag, which the
 * program can answer. It changes nothing until it is sure of that, so that any other can go the long way.
 */
#pragma once

#include "serve.h"

/* Beside XDP's verdicts: the frame must go the long way. */
#define UNDECIDED (XDP_REDIRECT + 1)
#define CHECKED_SPAN_BITS 11 /* of nanoseconds */

/* Whether a state holds with no doubt; otherwise check_clock() decides. In a flood, one look at the coarse
 * clock serves for the requests of a few microseconds: a step would take the next reading out of those.
 */
static __always_inline bool plainly_holds(const struct clock_state *s, const struct cpu *cpu, __u64 tai_ns)
{
	bool just_checked = is_busy(cpu) && (tai_ns ^ cpu->counters.events[LAST_REPLY]) >> CHECKED_SPAN_BITS == 0;

	return tai_ns < s->expires_tai_ns && !s->ended && (just_checked || agrees_with_coarse_clock(s, tai_ns));
}

/* Disposes of a request that is denied, or over a limit. */
static __always_inline int serve_unwelcome(context_t *ctx, const struct packet *p, struct census *all, struct cpu *cpu,
					   struct exchange x, enum verdict verdict, const bool reads_nic)
{
	enum reason refusal = apply_verdict(p, &x, verdict);

	note_sender(p, all, cpu, &x, refusal);
	if (refusal)
		return drop(refusal);
	x.policy = p->policy;
	x.received_ns = receive_time(ctx, p, cpu, x.sending_ns, reads_nic);
	note_time_spent(&x, cpu, x.sending_ns);
	return answer(ctx, p, cpu, &x, false);
}

/* Serves a frame that has a plain request's length and first byte. */
static __always_inline int serve_plain(context_t *ctx, struct packet *p, __be16 protocol, const bool reads_nic)
{
	/* The clock comes first: after a pause, each map takes most of a microsecond to reach. */
	struct exchange x = { .sending_ns = bpf_ktime_get_tai_ns() };
	struct cpu *cpu = array_at(&cpus, 0);
	struct census *all;
	enum reason why;

	if (unlikely(!cpu))
		return UNDECIDED;
	why = parse_udp(p, protocol);
	if (unlikely(why))
		return UNDECIDED;
	x.hash = hash_sender(p);
	if (p->policy->rate_interval && is_busy(cpu))
		fetch_buckets(cpu, x.hash);
	why = check_headers(p);
	if (likely(!why))
		why = check_addresses(p);
	if (unlikely(why || p->left_to_host || p->policy->by_route || p->policy->stacked))
		return UNDECIDED;
	x.clock = current_state();
	if (unlikely(!x.clock || !plainly_holds(x.clock, cpu, x.sending_ns)))
		return UNDECIDED;
	all = array_at(&census, 0);
	if (unlikely(!all))
		return UNDECIDED;

	cpu->counters.arrivals[p->flags % ARRIVAL_KINDS]++;
	if (p->policy->restricts) {
		__u64 started_ns = is_busy(cpu) || p->looked_up ? x.sending_ns : bpf_ktime_get_tai_ns();
		bool admitted = admit_at_once(p->policy, source_of(p), p->ipv6, x.hash, x.sending_ns);

		if (unlikely(!admitted)) {
			struct address source = source_of(p);
			enum verdict verdict = admit(p->policy, &source, x.hash, x.sending_ns);

			if (verdict != LET_IN)
				return serve_unwelcome(ctx, p, all, cpu, x, verdict, reads_nic);
		}
		note_time_spent(&x, cpu, started_ns);
	} else if (p->looked_up) {
		note_time_spent(&x, cpu, x.sending_ns);
	}
	note_sender(p, all, cpu, &x, NONE);
	return accept(ctx, p, cpu, x, NONE, reads_nic);
}
