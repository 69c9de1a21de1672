//go:build amd64 || arm64

package siv

import "golang.org/x/sys/cpu"

//go:generate go run ./asmgen -out lanes_amd64.s

var hasInstructions = cpu.X86.HasAES && cpu.X86.HasSSSE3 || cpu.ARM64.HasAES

// Each function works on all lanes at once, with no branch or address that depends
// on a key or on data. blocks must not be 0.

// expand makes the schedules of AES-128 keys.
//
//go:noescape
func expand(schedules *schedules, keys *addresses)

// chain takes blocks into a CBC-MAC.
//
//go:noescape
func chain(schedules *schedules, state *blocks, data *addresses, blocks int)

// counterMode encrypts blocks where they lie, and advances the last word of each counter.
// It reads every lane before it writes any, so lanes that are alike may share their data.
//
//go:noescape
func counterMode(schedules *schedules, counters *blocks, data *addresses, blocks int)
