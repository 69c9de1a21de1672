// SPDX-License-Identifier: MIT OR GPL-2.0
/* Real drivers' quirks, as module parameters. */

#include <linux/bpf.h>
#include <linux/kprobes.h>
#include <linux/module.h>

#include "simnic.h"

#define QUIRK(c_type, type, name, description) \
	c_type name;                           \
	module_param(name, type, 0444);        \
	MODULE_PARM_DESC(name, description)
#define SWITCH(name, description) QUIRK(bool, bool, name, description)
#define NUMBER(name, description) QUIRK(unsigned int, uint, name, description)

SWITCH(no_zero_copy, "no zero-copy AF_XDP, so timestamps only by socket");
SWITCH(no_rx_in_xdp, "receive timestamps only in the skb");
SWITCH(ptp_only, "stamp no received packet but PTP's");
SWITCH(appends_stamp, "XDP sees the receive timestamp after the frame (X550)");
SWITCH(batch_stamp, "one transmit timestamp for each AF_XDP batch (mlx5)");
SWITCH(no_metadata, "refuse XDP frame metadata");
SWITCH(precise, "offer PTP_SYS_OFFSET_PRECISE");
SWITCH(clock_when_up, "show no clock while the link is down");
SWITCH(no_headroom, "two bytes of headroom (gve)");
SWITCH(no_linear_data, "the whole frame in a fragment (mlx5 with jumbo frames)");
SWITCH(no_software_tx, "no software transmit timestamp (mlx5)");
SWITCH(shared_rx, "frames that arrive close together share a timestamp; rx_cqe_compress (mlx5)");
SWITCH(in_phy, "the settings cannot be read, and only PTP is stamped (a PHY's clock)");
SWITCH(rounds_buffers, "zero-copy buffers round down to whole KiB (igb, igc)");
SWITCH(swap_resets, "every change of program resets the card (igc, bnxt)");
SWITCH(stamping_resets, "a change of timestamp settings resets the card (mlx4)");
SWITCH(attach_sets_clock, "attach and detach set the clock to system time, and stop its pin (igb)");
SWITCH(attach_removes_clock, "attach and detach replace the clock with a new one (ixgbe)");
SWITCH(zero_copy_tx_crashes, "XDP_TX from a zero-copy queue counts as a crash (stmmac)");
SWITCH(pool_needs_carrier, "a zero-copy bind without carrier counts as a crash (stmmac)");
SWITCH(ignores_program, "take an XDP program and never run it");
SWITCH(has_lro, "LRO is on, and can be turned off");
SWITCH(no_tx_licence, "offer HWTSTAMP_TX_ON, but no hardware transmit timestamps (sfc)");
static bool no_bound_fragments;
module_param(no_bound_fragments, bool, 0444);
MODULE_PARM_DESC(no_bound_fragments, "refuse a program that is both device-bound and xdp.frags (Linux 6.3 to 6.6)");

NUMBER(stamp_slots, "so many transmit timestamps at a time, by socket");
NUMBER(lose_every, "lose one timestamp in so many");
NUMBER(skew_every, "make one timestamp in so many 40 ms early");
NUMBER(delay_ms, "hold transmit timestamps and completions back");

unsigned int coalesce_us = LATENCY_NS / NSEC_PER_USEC;
module_param(coalesce_us, uint, 0444);
MODULE_PARM_DESC(coalesce_us, "how long a frame that has arrived waits for its interrupt");
unsigned int ring_size = 256;
module_param(ring_size, uint, 0444);
MODULE_PARM_DESC(ring_size, "frames in each ring");
char *poses_as = "simnic";
module_param(poses_as, charp, 0444);
MODULE_PARM_DESC(poses_as, "the driver name to give");

NUMBER(resets, "how often a card has been reset");
NUMBER(crashes, "how often a real driver would have crashed");
NUMBER(settings_written, "how often the timestamp settings have been written");

/* That quirk is the kernel's. An unknown flag makes this one refuse in the same place. */
static int refuse_fragments(struct kprobe *probe, struct pt_regs *regs)
{
	union bpf_attr *attr = (void *)regs_get_kernel_argument(regs, 1);

	if (attr->prog_flags & BPF_F_XDP_HAS_FRAGS)
		attr->prog_flags |= BIT(31);
	return 0;
}

static struct kprobe binding = { .symbol_name = "bpf_prog_dev_bound_init", .pre_handler = refuse_fragments };

int quirks_start(void)
{
	return no_bound_fragments ? register_kprobe(&binding) : 0;
}

void quirks_stop(void)
{
	if (no_bound_fragments)
		unregister_kprobe(&binding);
}
