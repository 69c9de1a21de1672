package nic

import "slices"

// What drivers do and do not say. docs/timestamps.md has the table.

// oneStampAtATime reports whether a NIC has a single place for a transmit
// timestamp. Whoever asks while that is taken gets none.
func oneStampAtATime(driver string) bool {
	return slices.Contains([]string{"e1000e", "i40e", "igb", "ixgbe"}, driver)
}

// earlyWithRXStamps reports whether a driver gave XDP its timestamps before
// Linux 6.7, from which the kernel tells.
func earlyWithRXStamps(driver string) bool {
	return slices.Contains([]string{"igc", "mlx4_en", "mlx5_core"}, driver)
}

// NativeMTU returns the most that a driver is likely to take in native mode,
// unless it spreads a frame over several buffers.
func NativeMTU(driver string) int {
	if driver == "igc" {
		return 1500
	}
	return 3000
}
