// Command asmgen writes lanes_amd64.s. lanes_arm64.s is its twin, for which avo has no support.
package main

import (
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	lanes    = 4
	blockLen = 16
	rounds   = 10
)

type blocks [lanes]reg.VecVirtual

func main() {
	expand()
	chain()
	counterMode()
	build.Generate()
}

func pointer(name string) operand.Mem {
	return operand.Mem{Base: build.Load(build.Param(name), build.GP64())}
}

// pointers loads a parameter that has an address for each lane.
func pointers(name string) (each [lanes]operand.Mem) {
	all := pointer(name)
	for lane := range each {
		each[lane] = operand.Mem{Base: build.GP64()}
		build.MOVQ(all.Offset(8*lane), each[lane].Base)
	}
	return each
}

func load(from operand.Mem) reg.VecVirtual {
	x := build.XMM()
	build.MOVOU(from, x)
	return x
}

func loadLanes(from operand.Mem) (b blocks) {
	for lane := range b {
		b[lane] = load(from.Offset(blockLen * lane))
	}
	return b
}

func storeLanes(b blocks, to operand.Mem) {
	for lane, x := range b {
		build.MOVOU(x, to.Offset(blockLen*lane))
	}
}

func constant(low, high uint64) reg.VecVirtual {
	word, x, upper := build.GP64(), build.XMM(), build.XMM()
	build.MOVQ(operand.U64(low), word)
	build.MOVQ(word, x)
	build.MOVQ(operand.U64(high), word)
	build.MOVQ(word, upper)
	build.PUNPCKLQDQ(upper, x)
	return x
}

func encrypt(b blocks, schedules operand.Mem) {
	for round := range rounds + 1 {
		for lane, x := range b {
			key := load(schedules.Offset(blockLen * (lanes*round + lane)))
			switch round {
			case 0:
				build.PXOR(key, x)
			case rounds:
				build.AESENCLAST(key, x)
			default:
				build.AESENC(key, x)
			}
		}
	}
}

// eachBlock repeats body, moving the data on by a block each time.
func eachBlock(body func(data [lanes]operand.Mem)) {
	data, left := pointers("data"), build.Load(build.Param("blocks"), build.GP64())
	build.Label("loop")
	body(data)
	for _, at := range data {
		build.ADDQ(operand.U8(blockLen), at.Base)
	}
	build.DECQ(left)
	build.JNZ(operand.LabelRef("loop"))
}

// expand gets SubWord from AESENCLAST: with the same word in every column, ShiftRows changes nothing.
func expand() {
	build.TEXT("expand", build.NOSPLIT, "func(schedules *byte, keys *byte)")
	schedules := pointer("schedules")
	var keys blocks
	for lane, at := range pointers("keys") {
		keys[lane] = load(at)
	}
	storeLanes(keys, schedules)
	rotated := constant(0x0c0f0e0d0c0f0e0d, 0x0c0f0e0d0c0f0e0d)
	for round, rcon := range []uint64{1, 2, 4, 8, 16, 32, 64, 128, 0x1b, 0x36} {
		roundConstant := constant(rcon<<32|rcon, rcon<<32|rcon)
		for _, key := range keys {
			word, shifted := build.XMM(), build.XMM()
			build.MOVO(key, word)
			build.PSHUFB(rotated, word)
			build.AESENCLAST(roundConstant, word)
			for _, bytes := range []operand.U8{4, 8} {
				build.MOVO(key, shifted)
				build.PSLLO(bytes, shifted)
				build.PXOR(shifted, key)
			}
			build.PXOR(word, key)
		}
		storeLanes(keys, schedules.Offset(blockLen*lanes*(round+1)))
	}
	build.RET()
}

func chain() {
	build.TEXT("chain", build.NOSPLIT, "func(schedules *byte, state *byte, data *byte, blocks int)")
	schedules, stateAt := pointer("schedules"), pointer("state")
	state := loadLanes(stateAt)
	eachBlock(func(data [lanes]operand.Mem) {
		for lane, x := range state {
			build.PXOR(load(data[lane]), x)
		}
		encrypt(state, schedules)
	})
	storeLanes(state, stateAt)
	build.RET()
}

func counterMode() {
	build.TEXT("counterMode", build.NOSPLIT, "func(schedules *byte, counters *byte, data *byte, blocks int)")
	schedules, countersAt := pointer("schedules"), pointer("counters")
	counters := loadLanes(countersAt)
	swapped, one := constant(0x0706050403020100, 0x0c0d0e0f0b0a0908), constant(0, 1<<32)
	eachBlock(func(data [lanes]operand.Mem) {
		var stream blocks
		for lane, counter := range counters {
			stream[lane] = build.XMM()
			build.MOVO(counter, stream[lane])
			build.PSHUFB(swapped, counter)
			build.PADDL(one, counter)
			build.PSHUFB(swapped, counter)
		}
		encrypt(stream, schedules)
		for lane, x := range stream {
			build.PXOR(load(data[lane]), x)
		}
		for lane, x := range stream {
			build.MOVOU(x, data[lane])
		}
	})
	storeLanes(counters, countersAt)
	build.RET()
}
