// SPDX-License-Identifier: MIT
/* The XDP program. docs/architecture.md has the picture. */

#include "handover.h"
#include "nic.h"
#include "parse.h"
#include "reply.h"

char licence_string[] SEC("license") = "Dual MIT/GPL";

/* Gives bpf2go the types that no map mentions. */
const enum constant *export_constant __attribute__((unused));
const enum reason *export_reason __attribute__((unused));
const enum event *export_event __attribute__((unused));
const struct handover *export_handover __attribute__((unused));

static __always_inline int pass(struct counters *count, enum reason why)
{
	count->passed[why % COUNTER_SLOTS]++;
	return XDP_PASS;
}

static __always_inline int drop(struct counters *count, enum reason why)
{
	count->dropped[why % COUNTER_SLOTS]++;
	return XDP_DROP;
}

static __always_inline int serve(struct xdp_md *ctx, const bool device_bound)
{
	const struct settings *set = array_at(&settings, 0);
	struct counters *count = array_at(&counters, 0);
	const struct clock_state *state;
	enum reason why;
	struct packet p;
	__u64 tai_ns, received_ns;

	if (!set || !count)
		return XDP_PASS;
	if ((why = parse_udp(ctx, set->port, &p)))
		return pass(count, why);
	tai_ns = bpf_ktime_get_tai_ns();

	if ((why = check_addresses(&p, set->mac)))
		return why == BAD_SOURCE ? drop(count, why) : pass(count, why);
	if ((why = classify(&p)))
		return why == CONTROL && set->drop_control ? drop(count, why) : pass(count, why);
	if (!(state = current_state()))
		return pass(count, CLOCK_EXPIRED);
	if ((why = check_clock(state, &tai_ns)))
		return pass(count, why);
	received_ns = device_bound ? hardware_receive_time(ctx, count, tai_ns) : tai_ns;

	if (wants_interleaved(p.ntp)) {
		enum event outcome = find_worker(ctx, tai_ns);

		count->events[outcome]++;
		if (outcome == REDIRECTED)
			return prepend_handover(ctx, received_ns) ? XDP_REDIRECT : drop(count, SEND_FAILED);
	}

	count->replies[write_reply(p.ntp, state, set->pair_set_bits, received_ns, tai_ns)][p.ipv6]++;
	turn_around(&p);
	return XDP_TX;
}

SEC("xdp.frags")
int xdpntp(struct xdp_md *ctx)
{
	return serve(ctx, false);
}

/* Only a program that is bound to one device, in native mode, may so much as
 * mention the NIC's timestamps.
 */
SEC("xdp.frags")
int xdpntp_bound(struct xdp_md *ctx)
{
	return serve(ctx, true);
}
