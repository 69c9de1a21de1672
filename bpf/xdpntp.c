// SPDX-License-Identifier: MIT
/* The XDP program. docs/architecture.md has the picture. */

#include "admit.h"
#include "census.h"
#include "filter.h"
#include "handover.h"
#include "nic.h"
#include "parse.h"
#include "reply5.h"
#include "scattered.h"

char licence_string[] SEC("license") = "Dual MIT/GPL";

/* Gives bpf2go the types that no map mentions. */
const enum constant *export_constant __attribute__((unused));
const enum reason *export_reason __attribute__((unused));
const enum event *export_event __attribute__((unused));

static __always_inline int count_out(enum xdp_action action, enum reason why)
{
	struct cpu *cpu = array_at(&cpus, 0);

	if (cpu)
		(action == XDP_PASS ? cpu->counters.passed : cpu->counters.dropped)[counter_slot(why)]++;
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

static __always_inline int answer(struct xdp_md *ctx, const struct packet *p, struct counters *count,
				  const struct exchange *x, const bool interleaves)
{
	bool v5 = p->v5_length;

	if (x->kiss)
		count->events[KISSED]++;
	count->replies[v5 ? write_reply5(p->ntp, x, count, interleaves) : write_reply(p->ntp, x, count, interleaves)][p->ipv6]++;
	turn_around(p, v5 ? write_fields5(ctx, p, x->clock) : 0);
	return XDP_TX;
}

/* Hands a request to its worker, or else answers it. why is NONE if we can. */
static __always_inline int respond(struct xdp_md *ctx, const struct packet *p, struct counters *count,
				   const struct exchange *x, enum reason why)
{
	bool interleaves = (p->v5_length ? wants_interleaved5(p->ntp) : wants_interleaved(p->ntp)) && !x->excess;

	if (likely(!why && !interleaves))
		return answer(ctx, p, count, x, false);
	if (why || !p->policy->xdp_interleaves) {
		enum event outcome = !why && stamps_exhausted() ? STAMPS_EXHAUSTED :
				     find_worker(ctx, x->sending_ns, why == NEEDS_WORKER || why == AUTHENTICATED);

		count->events[counter_slot(outcome)]++;
		if (outcome == REDIRECTED) {
			write_handover(p, x->received_ns, x->excess * HANDOVER_EXCESS | x->kiss * HANDOVER_KISS);
			return XDP_REDIRECT;
		}
		if (why)
			return without_worker(p, x, why, outcome);
	}
	return answer(ctx, p, count, x, true);
}

/* Serves a request that is ours to answer, if the clock state holds. */
static __always_inline int accept(struct xdp_md *ctx, const struct packet *p, struct cpu *cpu,
				  struct exchange x, enum reason why, const bool device_bound)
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
	x.received_ns = device_bound ? hardware_receive_time(ctx, &cpu->counters, x.sending_ns) :
				       x.sending_ns;
	if ((void *)(p->ntp + 1) > p->end) /* known by now, but not to the verifier */
		return pass(MALFORMED);
	return respond(ctx, p, &cpu->counters, &x, why);
}

/* Serves any packet for our port, once it has been judged. */
static __always_inline int serve_unusual(struct xdp_md *ctx, struct packet *p, struct cpu *cpu,
					 struct exchange x, const bool device_bound)
{
	enum reason why = p->left_to_host ?: classify(p);

	if (why == VERSION || why == EXTENDED)
		why = classify_longer(ctx, p, why);
	if (why && x.kiss)
		return drop(RATE_LIMITED);
	if (!why && p->policy->by_route)
		why = BY_ROUTE;
	if (!why || why == NEEDS_WORKER || why == AUTHENTICATED || why == ONLY_FIELDS || why == BY_ROUTE)
		return accept(ctx, p, cpu, x, why, device_bound);
	if ((p->flags & 7) >= MODE_CONTROL && p->policy->drop_control)
		return drop(CONTROL);
	return pass_judged(p, &x, why);
}

static __always_inline int serve(struct xdp_md *ctx, struct packet *p, __be16 protocol,
				 const bool device_bound)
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
		return accept(ctx, p, cpu, x, NONE, device_bound);
	}
	return serve_unusual(ctx, p, cpu, x, device_bound);
}

static __always_inline int serve_copy(struct xdp_md *ctx, const bool device_bound)
{
	__u64 length = copy_length(bpf_xdp_get_buff_len(ctx), MAX_READ_LEN);
	void *copy = array_at(&frame_copy, 0);
	struct packet p;
	__be16 protocol;
	int action;

	if (!copy || bpf_xdp_load_bytes(ctx, 0, copy, length))
		return pass(NOT_NTP);
	protocol = parse_ethernet(&p, copy, copy + length);
	action = serve(ctx, &p, skip_vlan_tags(&p, protocol), device_bound);
	if (action != XDP_TX && action != XDP_REDIRECT)
		return action;
	return bpf_xdp_store_bytes(ctx, 0, copy, copy_length(length, MAX_WRITTEN_LEN)) ? XDP_ABORTED : action;
}

/* Every call is inlined. So the usual frames, here, and the usual request, above,
 * each get a copy of the code with constant offsets and without the rarer cases.
 */
static __always_inline int serve_frame(struct xdp_md *ctx, const bool device_bound)
{
	const int rest = sizeof(struct udphdr) + sizeof(struct ntp_header);
	struct packet p;
	__be16 protocol = parse_ethernet(&p, (void *)(long)ctx->data, (void *)(long)ctx->data_end);

	if (protocol == bpf_htons(ETH_P_IP) && p.ip + sizeof(struct iphdr) + rest <= p.end)
		return serve(ctx, &p, bpf_htons(ETH_P_IP), device_bound);
	if (protocol == bpf_htons(ETH_P_IPV6) && p.ip + sizeof(struct ipv6hdr) + rest <= p.end)
		return serve(ctx, &p, bpf_htons(ETH_P_IPV6), device_bound);
	if (is_scattered(ctx))
		return serve_copy(ctx, device_bound);
	return serve(ctx, &p, skip_vlan_tags(&p, protocol), device_bound);
}

SEC("xdp.frags")
int xdpntp(struct xdp_md *ctx)
{
	return serve_frame(ctx, false);
}

/* Only a program that is bound to one device, in native mode, may so much as
 * mention the NIC's timestamps.
 */
SEC("xdp.frags")
int xdpntp_bound(struct xdp_md *ctx)
{
	return serve_frame(ctx, true);
}
