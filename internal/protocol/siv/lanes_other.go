//go:build !amd64 && !arm64

package siv

var hasInstructions = false

func expand(*schedules, *addresses)                    { panic("no AES instructions") }
func chain(*schedules, *blocks, *addresses, int)       { panic("no AES instructions") }
func counterMode(*schedules, *blocks, *addresses, int) { panic("no AES instructions") }
