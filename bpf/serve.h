/* What becomes of each packet, at either hook. docs/architecture.md has the picture.
 * The verdicts are XDP's, and tc.c translates them.
 */
#pragma once

#include "census.h"
#include "handover.h"
#include "nic.h"
#include "parse.h"
#include "receipts.h"
#include "reply5.h"

/* Each hook's own file defines this. */
static int device_finishes_checksum(context_t *ctx, const struct packet *p);

static __always_inline int count_out(enum xdp_action action, enum reason why)
{
	struct cpu *cpu = array_at(&cpus, 0);

	if (cpu && action == XDP_PASS)
		cpu->counters.passed[counter_slot(why)]++;
	else if (cpu)
		cpu->counters.dropped[counter_slot(why)]++;
	return action;
}

#define pass(why) count_out(XDP_PASS, why)
#define drop(why) count_out(XDP_DROP, why)

/* Notes who is asking, and says why they are refused, or NONE. */
static __always_inline enum reason screen(const struct packet *p, struct cpu *cpu, struct exchange *x)
{
	struct address client = client_of(p->policy, source_of(p), p->ipv6);
	struct census *all = array_at(&census, 0);
	__u64 hash = hash_client(&client);
	enum reason refusal = NONE;

	cpu->counters.arrivals[p->flags % ARRIVAL_KINDS]++;
	if (!all || !is_request(p->flags, p->udp->source))
		return NONE;
	if (p->policy->restricts) {
		struct address source = source_of(p);
		int verdict;

		if (unlikely(p->policy->stacked) && take_receipt(&source, p->flags << 16 | p->udp->source, x->sending_ns))
			return NONE;
		verdict = admit(p->policy, &source, hash, x->sending_ns);
		x->kiss = verdict == SEND_KISS;
		x->excess = x->kiss || verdict == LET_LEAK;
		refusal = x->excess ? NONE : verdict;
	}
	count_client(all, hash, x->sending_ns);
	sample_request(all, cpu, &client, p->flags, refusal, x->sending_ns);
	return refusal;
}

/* Passes a packet that has been judged, with a receipt that says so. */
static __always_inline int pass_judged(const struct packet *p, const struct exchange *x, enum reason why)
{
	struct address source = source_of(p);

	if (x->kiss) /* which only a request that we answer can get */
		return drop(RATE_LIMITED);
	issue_receipt(&source, p->flags << 16 | p->udp->source, x->sending_ns, x->excess);
	return pass(why);
}

/* Decides on a request that the program cannot answer, and no worker has taken. */
static __always_inline int without_worker(const struct packet *p, const struct exchange *x, enum reason why,
					  enum event outcome)
{
	if (why == ONLY_FIELDS || why == BY_ROUTE)
		return pass_judged(p, x, why == BY_ROUTE ? BY_ROUTE : EXTENDED);
	/* A time daemon may have the same key, but would tell an NTS client that our cookie is bad. */
	if (outcome == WORKER_ABSENT && (why == NEEDS_WORKER || p->policy->own_socket))
		return pass_judged(p, x, NEEDS_WORKER);
	return drop(NEEDS_WORKER);
}

static __always_inline int answer(context_t *ctx, const struct packet *p, struct counters *count,
				  const struct exchange *x, const bool interleaves)
{
	int unfinished = device_finishes_checksum(ctx, p);
	__u64 fields_sum = 0;
	bool interleaved;

	if (x->kiss)
		count->events[KISSED]++;
	if (p->v5_length) {
		interleaved = write_reply5(p->ntp, x, count, interleaves);
		fields_sum = write_fields5(ctx, p, x->clock);
	} else {
		interleaved = write_reply(p->ntp, x, count, interleaves);
	}
	count->replies[interleaved][p->ipv6]++;
	turn_around(p, fields_sum);
	if (unfinished)
		p->udp->check = pseudo_header_sum(p);
	return XDP_TX;
}

/* Hands a request to its worker, or else answers it. why is NONE if we can. */
static __always_inline int respond(context_t *ctx, const struct packet *p, struct counters *count,
				   const struct exchange *x, enum reason why)
{
	bool interleaves = (p->v5_length ? wants_interleaved5(p->ntp) : wants_interleaved(p->ntp)) && !x->excess;

	if (likely(!why && !interleaves))
		return answer(ctx, p, count, x, false);
	if (why || !p->policy->xdp_interleaves) {
		bool needs_worker = why == NEEDS_WORKER || why == AUTHENTICATED;
		__u8 flags = x->excess * HANDOVER_EXCESS | x->kiss * HANDOVER_KISS;
		enum event outcome = STAMPS_EXHAUSTED;

		if (why || !stamps_exhausted())
			outcome = find_worker(ctx, x->sending_ns, needs_worker);
		if (outcome == REDIRECTED)
			outcome = hand_over(ctx, p, x->received_ns, flags);
		count->events[counter_slot(outcome)]++;
		if (outcome == REDIRECTED)
			return XDP_REDIRECT;
		if (why)
			return without_worker(p, x, why, outcome);
	}
	return answer(ctx, p, count, x, true);
}

/* Serves a request that is ours to answer, if the clock state holds. */
static __always_inline int accept(context_t *ctx, const struct packet *p, struct cpu *cpu,
				  struct exchange x, enum reason why, const bool reads_nic)
{
	struct clock_state *state = current_state();
	enum reason stale;

	if (!state)
		return XDP_PASS;
	x.clock = state;
	x.policy = p->policy;
	stale = check_clock(state, &x.sending_ns);
	if (unlikely(stale))
		return x.kiss || why == AUTHENTICATED ? drop(stale) : pass_judged(p, &x, stale);
	x.received_ns = reads_nic ? hardware_receive_time(ctx, &cpu->counters, x.sending_ns) :
				       x.sending_ns;
	if ((void *)(p->ntp + 1) > p->end) /* known by now, but not to the verifier */
		return pass(MALFORMED);
	return respond(ctx, p, &cpu->counters, &x, why);
}

/* Serves any packet for our port, once it has been judged. */
static __always_inline int serve_unusual(context_t *ctx, struct packet *p, struct cpu *cpu,
					 struct exchange x, const bool reads_nic)
{
	enum reason why = p->left_to_host ?: classify(p);

	if (why == VERSION || why == EXTENDED)
		why = classify_longer(ctx, p, why);
	if (why && x.kiss)
		return drop(RATE_LIMITED);
	if (!why && p->policy->by_route)
		why = BY_ROUTE;
	if (!why || why == NEEDS_WORKER || why == AUTHENTICATED || why == ONLY_FIELDS || why == BY_ROUTE)
		return accept(ctx, p, cpu, x, why, reads_nic);
	if ((p->flags & 7) >= MODE_CONTROL && p->policy->drop_control)
		return drop(CONTROL);
	return pass_judged(p, &x, why);
}

static __always_inline int serve(context_t *ctx, struct packet *p, __be16 protocol,
				 const bool reads_nic)
{
	enum reason why = parse_udp(p, protocol);
	struct exchange x = { .kiss = false };
	struct cpu *cpu;

	if (why)
		return pass(why);
	cpu = array_at(&cpus, 0);
	if (!cpu)
		return XDP_PASS;
	if (p->policy->rate_interval)
		fetch_buckets(p, cpu);
	x.sending_ns = bpf_ktime_get_tai_ns();
	why = check_headers(p) ?: check_addresses(p);
	if (unlikely(why))
		return why == BAD_SOURCE ? drop(why) : pass(why);
	why = screen(p, cpu, &x);
	if (unlikely(why))
		return drop(why);
	if (likely(is_usual(p) && !x.excess && !p->policy->by_route)) {
		x.kiss = false;
		return accept(ctx, p, cpu, x, NONE, reads_nic);
	}
	return serve_unusual(ctx, p, cpu, x, reads_nic);
}
