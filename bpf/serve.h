/* What becomes of each packet, at either hook. docs/architecture.md has the picture.
 * The verdicts are XDP's, and tc.c translates them.
 */
#pragma once

#include "census.h"
#include "handover.h"
#include "misses.h"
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

static __always_inline __u64 hash_sender(const struct packet *p)
{
	struct address client = client_of(p->policy, source_of(p), p->ipv6);

	return hash_client(&client);
}

/* A reading waits for the work before it, so the hash comes first only where it is needed then. */
static __always_inline void read_clock_and_hash(const struct packet *p, const struct cpu *cpu, struct exchange *x)
{
	if (p->policy->rate_interval) {
		x->hash = hash_sender(p);
		fetch_buckets(cpu, x->hash);
		x->sending_ns = bpf_ktime_get_tai_ns();
	} else {
		x->sending_ns = bpf_ktime_get_tai_ns();
		x->hash = hash_sender(p);
	}
}

/* Gives an exchange what a verdict means for it, and returns why it is refused, or NONE. */
static __always_inline enum reason apply_verdict(const struct packet *p, struct exchange *x, enum verdict verdict)
{
	enum reason refusal = refusal_of(verdict);
	struct address source = source_of(p);

	x->kiss = verdict == SEND_KISS;
	x->excess = true;
	if (refusal && (p->flags & 7) == MODE_CLIENT)
		note_miss(&source, NULL, x->sending_ns, refusal, 0);
	return refusal;
}

static __always_inline void note_sender(const struct packet *p, struct census *all, struct cpu *cpu,
					const struct exchange *x, enum reason refusal)
{
	struct address client = client_of(p->policy, source_of(p), p->ipv6);

	count_client(all, x->hash, x->sending_ns);
	sample_request(all, cpu, &client, p->flags, refusal, x->sending_ns);
}

/* Notes who is asking, and says why they are refused, or NONE. */
static __always_inline enum reason screen(const struct packet *p, struct cpu *cpu, struct exchange *x)
{
	struct census *all = array_at(&census, 0);
	enum reason refusal = NONE;

	if (p->relayed) {
		x->excess = p->verdict & HANDOVER_EXCESS;
		x->kiss = p->verdict & HANDOVER_KISS;
		return NONE;
	}
	cpu->counters.arrivals[p->flags % ARRIVAL_KINDS]++;
	if (!all || !is_request(p->flags, p->udp->source))
		return NONE;
	if (p->policy->restricts) {
		struct address source = source_of(p);
		bool judged_below = false;
		enum verdict verdict;

		if (unlikely(p->policy->stacked))
			judged_below = take_receipt(&source, receipt_sender(p->flags, p->udp->source), x->sending_ns);
		if (judged_below)
			return NONE;
		verdict = admit(p->policy, &source, x->hash, x->sending_ns);
		if (unlikely(verdict != LET_IN))
			refusal = apply_verdict(p, x, verdict);
	}
	note_sender(p, all, cpu, x, refusal);
	if (p->policy->restricts || p->looked_up)
		note_time_spent(x, cpu, x->sending_ns);
	return refusal;
}

/* Whether a reason lies in our own state, and not in what was sent. */
static __always_inline bool is_our_failing(enum reason why)
{
	const __u32 failings = 1 << VLAN_STRIPPED | 1 << CLOCK_EXPIRED | 1 << CLOCK_STEPPED | 1 << BY_ROUTE | 1 << NEEDS_WORKER;

	return failings >> why % COUNTER_SLOTS & 1;
}

/* Passes a packet that has been judged, with a receipt that says so. */
static __always_inline int pass_judged(const struct packet *p, const struct exchange *x, enum reason why)
{
	struct address source = source_of(p);

	if (x->kiss) /* which only a request that we answer can get */
		return drop(RATE_LIMITED);
	issue_receipt(&source, receipt_sender(p->flags, p->udp->source), x->sending_ns, x->excess);
	if (is_our_failing(why))
		note_miss(&source, NULL, x->sending_ns, why, 0);
	return pass(why);
}

/* Decides on a request that the program cannot answer, and no worker has taken. */
static __always_inline int without_worker(const struct packet *p, const struct exchange *x, enum reason why,
					  enum event outcome)
{
	/* A time daemon may have the same key, but would tell an NTS client that our cookie is bad. */
	bool host_can_answer = why == NEEDS_WORKER || (p->policy->own_socket && !p->over_ptp);
	struct address source;

	if (why == ONLY_FIELDS)
		return pass_judged(p, x, EXTENDED);
	if (why == BY_ROUTE)
		return pass_judged(p, x, BY_ROUTE);
	if (outcome == WORKER_ABSENT && host_can_answer)
		return pass_judged(p, x, NEEDS_WORKER);
	source = source_of(p);
	note_miss(&source, NULL, x->sending_ns, AUTHENTICATED, 0);
	return drop(NEEDS_WORKER);
}

/* The header is written last, so that as little as can be follows the reading of the transmit time. */
static __always_inline int answer(context_t *ctx, const struct packet *p, struct cpu *cpu,
				  struct exchange *x, const bool interleaves)
{
	int unfinished = device_finishes_checksum(ctx, p);
	__u64 sum = turn_around(p);
	bool interleaved;

	if (x->kiss)
		cpu->counters.events[KISSED]++;
	else
		cpu->counters.events[LAST_REPLY] = x->sending_ns;
	if (p->wants_monotonic)
		sum += (__u32)write_monotonic_field(ctx, x->clock, offset_of(p, p->ntp + 1), x->received_ns);
	if (p->v5_length)
		sum += write_fields5(ctx, p, x->clock);
	if (!interleaves && (p->wants_monotonic || p->v5_length))
		note_time_spent(x, cpu, x->sending_ns);
	if (p->v5_length)
		interleaved = write_reply5(p->ntp, x, cpu, interleaves);
	else
		interleaved = write_reply(p->ntp, x, cpu, interleaves);
	write_checksum(p, sum);
	if (unfinished)
		p->udp->check = pseudo_header_sum(p);
	cpu->counters.replies[interleaved][p->ipv6]++;
	return XDP_TX;
}

/* Returns REDIRECTED or RELAYED if a worker is to have a request, or else why not. why is NONE if we can answer it. */
static __always_inline enum event offer_to_worker(context_t *ctx, const struct packet *p, struct cpu *cpu,
						  const struct exchange *x, enum reason why)
{
	__u8 flags = x->excess * HANDOVER_EXCESS | x->kiss * HANDOVER_KISS;
	enum event outcome = STAMPS_EXHAUSTED;

	if (p->over_ptp)
		flags |= HANDOVER_PTP | (x->received_ns != x->sending_ns) * HANDOVER_STAMPED;
	if (why || !stamps_exhausted())
		outcome = find_worker(ctx, x->sending_ns, why == NEEDS_WORKER || why == AUTHENTICATED);
	if (outcome == REDIRECTED)
		outcome = hand_over(ctx, p, x->received_ns, flags);
	cpu->counters.events[counter_slot(outcome)]++;
	return outcome;
}

/* Hands a request to its worker, or else answers it. why is NONE if we can. */
static __always_inline int respond(context_t *ctx, const struct packet *p, struct cpu *cpu,
				   struct exchange *x, enum reason why)
{
	bool interleaves = false;

	if (!p->over_ptp && !x->excess)
		interleaves = p->v5_length ? wants_interleaved5(p->ntp) : wants_interleaved(p->ntp);
	if (likely(!why && !interleaves && !p->over_ptp))
		return answer(ctx, p, cpu, x, false);
	if (why || p->over_ptp || !p->policy->xdp_interleaves) {
		enum event outcome = offer_to_worker(ctx, p, cpu, x, why);

		if (outcome == REDIRECTED)
			return XDP_REDIRECT;
		if (outcome == RELAYED) /* the relay counts what becomes of it */
			return XDP_PASS;
		if (why || p->over_ptp)
			return without_worker(p, x, why, outcome);
	}
	return answer(ctx, p, cpu, x, true);
}

static __always_inline __u64 receive_time(context_t *ctx, const struct packet *p, struct cpu *cpu, __u64 tai_ns,
					  const bool reads_nic)
{
	return reads_nic ? hardware_receive_time(ctx, p, &cpu->counters, tai_ns) : tai_ns;
}

/* Serves a request that is ours to answer, from a clock state that holds. */
static __always_inline int accept(context_t *ctx, const struct packet *p, struct cpu *cpu,
				  struct exchange x, enum reason why, const bool reads_nic)
{
	x.policy = p->policy;
	x.received_ns = receive_time(ctx, p, cpu, x.sending_ns, reads_nic);
	if ((void *)(p->ntp + 1) > p->end) /* known by now, but not to the verifier */
		return pass(MALFORMED);
	return respond(ctx, p, cpu, &x, why);
}

/* The same, if the clock state holds. */
static __always_inline int accept_if_fresh(context_t *ctx, const struct packet *p, struct cpu *cpu,
					   struct exchange x, enum reason why, const bool reads_nic)
{
	struct clock_state *state = current_state();
	__u64 first_ns = x.sending_ns;
	enum reason stale;

	if (!state)
		return XDP_PASS;
	x.clock = state;
	stale = check_clock(state, &x.sending_ns);
	if (unlikely(x.sending_ns != first_ns))
		x.spent_ns = 0;
	if (unlikely(stale) && (x.kiss || why == AUTHENTICATED))
		return drop(stale);
	if (unlikely(stale))
		return pass_judged(p, &x, stale);
	return accept(ctx, p, cpu, x, why, reads_nic);
}

/* Passes a packet that has been judged, and is not ours to answer. */
static __always_inline int decline(const struct packet *p, const struct exchange *x, enum reason why)
{
	struct address source = source_of(p);

	if (!x->kiss && is_unwanted_control(p->policy, &source, p->flags))
		return drop(CONTROL);
	return pass_judged(p, x, why);
}

/* Disposes of a packet whose headers or addresses rule a reply out. */
static __always_inline int turn_away(const struct packet *p, const struct exchange *x, enum reason why)
{
	if (why == BAD_SOURCE)
		return drop(why);
	if (why == NOT_LOCAL && (p->flags & 7) == MODE_CLIENT) {
		struct address source = source_of(p), destination = destination_of(p);

		note_miss(&source, &destination, x->sending_ns, why, p->vlan);
	}
	return pass(why);
}

/* Serves a datagram for the PTP port. Only a worker answers one, and any with no NTP in it passes. */
static __always_inline int serve_ptp(context_t *ctx, struct packet *p, const bool reads_nic)
{
	struct exchange x = { .sending_ns = bpf_ktime_get_tai_ns(), .hash = hash_sender(p) };
	__u32 start = offset_of(p, p->ntp), length = bpf_ntohs(p->udp->len) - sizeof(*p->udp);
	struct wrapped wrapped = { .offset = 0 };
	struct cpu *cpu = array_at(&cpus, 0);
	enum reason why = check_headers(p);

	if (why || !cpu)
		return pass(NOT_NTP);
	why = find_wrapped(ctx, p->policy, start, length, &wrapped);
	if (why)
		return pass(why);
	p->flags = wrapped.flags;
	p->over_ptp = true;
	why = check_addresses(p);
	if (why)
		return turn_away(p, &x, why);
	why = screen(p, cpu, &x);
	if (why)
		return drop(why);
	why = p->left_to_host;
	if (!why)
		why = classify_wrapped(ctx, p->policy, start + wrapped.offset, start + length, p->flags);
	if (why != NEEDS_WORKER && why != AUTHENTICATED)
		return decline(p, &x, why);
	return accept_if_fresh(ctx, p, cpu, x, why, reads_nic);
}

/* Returns its argument, of which the verifier then knows nothing. Linux 6.1 goes through the
 * rest of the program once for each value that it knows, and would run out of instructions.
 */
__noinline __u64 hide_from_verifier(__u64 value)
{
	asm volatile("" : "+r"(value));
	return value;
}

/* Serves a packet for our port, once it has been judged. */
static __always_inline int serve_judged(context_t *ctx, struct packet *p, struct cpu *cpu,
					 struct exchange x, const bool reads_nic)
{
	enum reason why = p->left_to_host;

	x.spent_ns = hide_from_verifier(x.spent_ns);
	x.excess = hide_from_verifier(x.excess);
	x.kiss = hide_from_verifier(x.kiss);
	if (!why)
		why = classify(p);
	if (why == VERSION || why == EXTENDED)
		why = classify_longer(ctx, p, why);
	if (why && x.kiss)
		return drop(RATE_LIMITED);
	if (!why && p->policy->by_route)
		why = BY_ROUTE;
	if (!why || why == NEEDS_WORKER || why == AUTHENTICATED || why == ONLY_FIELDS || why == BY_ROUTE)
		return accept_if_fresh(ctx, p, cpu, x, why, reads_nic);
	return decline(p, &x, why);
}

static __always_inline int serve(context_t *ctx, struct packet *p, __be16 protocol,
				 const bool reads_nic)
{
	enum reason why = parse_udp(p, protocol);
	struct exchange x = { .kiss = false };
	struct cpu *cpu;

	if (why == FOR_PTP_PORT)
		return serve_ptp(ctx, p, reads_nic);
	if (why)
		return pass(why);
	cpu = array_at(&cpus, 0);
	if (!cpu)
		return XDP_PASS;
	read_clock_and_hash(p, cpu, &x);
	why = check_headers(p);
	if (likely(!why))
		why = check_addresses(p);
	if (unlikely(why))
		return turn_away(p, &x, why);
	why = screen(p, cpu, &x);
	if (unlikely(why))
		return drop(why);
	return serve_judged(ctx, p, cpu, x, reads_nic);
}
