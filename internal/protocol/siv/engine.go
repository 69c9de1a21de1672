package siv

import (
	"encoding/binary"
	"math/bits"
)

type (
	// block is 16 bytes, as a little-endian processor loads them.
	block     struct{ first, second uint64 }
	blocks    [Lanes]block
	schedules [11]blocks
	addresses [Lanes]*byte
)

func loadBlock(b []byte) block {
	return block{binary.LittleEndian.Uint64(b), binary.LittleEndian.Uint64(b[8:])}
}

func (b block) store(to []byte) {
	binary.LittleEndian.PutUint64(to, b.first)
	binary.LittleEndian.PutUint64(to[8:], b.second)
}

func (b block) xor(other block) block { return block{b.first ^ other.first, b.second ^ other.second} }

func (b block) xorInto(to []byte) { loadBlock(to).xor(b).store(to) }

// shifted returns the two blocks that b falls into when it starts so many bytes late.
func (b block) shifted(bytes int) (first, second block) {
	up, down := uint(8*(bytes%8)), uint(64-8*(bytes%8))
	low, middle, high := b.first<<up, b.second<<up|b.first>>down, b.second>>down
	if bytes < 8 {
		return block{low, middle}, block{high, 0}
	}
	return block{0, low}, block{middle, high}
}

// paddedBlock returns the block at an offset, with CMAC's padding if the message ends within it.
func paddedBlock(message []byte, at int) (b block) {
	left := len(message) - at
	switch {
	case left >= blockLen:
		return loadBlock(message[at:])
	case len(message) >= blockLen:
		_, b = loadBlock(message[len(message)-blockLen:]).shifted(left)
	default:
		var short byteBlock
		copy(short[:], message)
		b = loadBlock(short[:])
	}
	padding, _ := block{first: 0x80}.shifted(left)
	return b.xor(padding)
}

// double is section 2.3's, with no branch.
func (b block) double() block {
	high, low := bits.ReverseBytes64(b.first), bits.ReverseBytes64(b.second)
	return block{bits.ReverseBytes64(high<<1 | low>>63), bits.ReverseBytes64(low<<1 ^ 0x87&-(high>>63))}
}

// Engine is the room to work in. One goroutine at a time may use it.
type Engine struct {
	lanes [Lanes]*Message
	// count is how many lanes have a message of their own.
	count int

	schedules schedules
	// whole and padded are CMAC's two subkeys.
	whole, padded blocks
	// tails has copies of the ends of the lanes' data, which need changing.
	tails [Lanes][2 * blockLen]byte
}

func (e *Engine) seal() {
	tags := e.s2v()
	for lane, m := range e.lanes[:e.count] {
		tags[lane].store(m.Sealed)
	}
	e.crypt()
}

func (e *Engine) open() {
	e.crypt()
	tags := e.s2v()
	for lane, m := range e.lanes[:e.count] {
		difference := tags[lane].xor(loadBlock(m.Sealed))
		m.Forged = difference.first|difference.second != 0
		if m.Forged {
			clear(m.text())
		}
	}
}

func (e *Engine) useKeys(offset int) {
	var keys addresses
	for lane, m := range e.lanes {
		keys[lane] = &m.Key[offset]
	}
	expand(&e.schedules, &keys)
}

func (e *Engine) tailAddresses() *addresses {
	return &addresses{&e.tails[0][0], &e.tails[1][0], &e.tails[2][0], &e.tails[3][0]}
}

// encrypt puts each lane's block through AES.
func (e *Engine) encrypt(b *blocks) {
	var zero byteBlock
	chain(&e.schedules, b, &addresses{&zero[0], &zero[0], &zero[0], &zero[0]}, 1)
}

type byteBlock [blockLen]byte

// s2v is section 2.4.
func (e *Engine) s2v() (sums blocks) {
	e.useKeys(0)
	e.encrypt(&sums)
	for lane, l := range sums {
		e.whole[lane] = l.double()
		e.padded[lane] = e.whole[lane].double()
	}
	sums = e.whole
	e.encrypt(&sums) // the CMAC of a block of zeros

	var data [Lanes][]byte
	for i := range e.lanes[0].Associated {
		for lane, m := range e.lanes {
			data[lane] = m.Associated[i]
		}
		macs := e.cmac(&data, nil)
		for lane := range sums {
			sums[lane] = sums[lane].double().xor(macs[lane])
		}
	}
	for lane, m := range e.lanes {
		data[lane] = m.text()
	}
	if len(data[0]) >= blockLen {
		return e.cmac(&data, &sums)
	}
	for lane, text := range data {
		sums[lane] = sums[lane].double().xor(paddedBlock(text, 0)).xor(e.whole[lane])
	}
	e.encrypt(&sums)
	return sums
}

// cmac takes data of one length. If end is not nil, it counts as xored into the last 16 bytes.
func (e *Engine) cmac(data *[Lanes][]byte, end *blocks) (macs blocks) {
	length := len(data[0])
	direct := max(length-1, 0) / blockLen
	if end != nil {
		direct = length/blockLen - 1
	}
	if direct > 0 {
		chain(&e.schedules, &macs, &addresses{&data[0][0], &data[1][0], &data[2][0], &data[3][0]}, direct)
	}
	rest := length - direct*blockLen
	last := max(rest-1, 0) / blockLen
	subkeys := &e.whole
	if rest != (last+1)*blockLen {
		subkeys = &e.padded
	}
	// The tails are put together in registers: a load of what was just stored in parts stalls the processor.
	for lane, message := range data {
		var tail [2]block
		tail[0] = paddedBlock(message, direct*blockLen)
		if last == 1 {
			tail[1] = paddedBlock(message, (direct+1)*blockLen)
		}
		if end != nil {
			first, second := end[lane].shifted(rest - blockLen)
			tail[0], tail[1] = tail[0].xor(first), tail[1].xor(second)
		}
		tail[last] = tail[last].xor(subkeys[lane])
		tail[0].store(e.tails[lane][:])
		tail[1].store(e.tails[lane][blockLen:])
	}
	chain(&e.schedules, &macs, e.tailAddresses(), last+1)
	return macs
}

// crypt is section 2.5, counting from the tags.
func (e *Engine) crypt() {
	length := len(e.lanes[0].text())
	if length == 0 {
		return
	}
	e.useKeys(blockLen)
	var (
		counters blocks
		texts    addresses
	)
	for lane, m := range e.lanes {
		counters[lane] = loadBlock(m.Sealed)
		counters[lane].second &^= 0x80<<32 | 0x80 // so the last word never carries
		texts[lane] = &m.text()[0]
	}
	whole := length / blockLen
	if whole > 0 {
		counterMode(&e.schedules, &counters, &texts, whole)
	}
	if length%blockLen == 0 {
		return
	}
	for lane, m := range e.lanes {
		copy(e.tails[lane][:], m.text()[whole*blockLen:])
	}
	counterMode(&e.schedules, &counters, e.tailAddresses(), 1)
	for lane, m := range e.lanes[:e.count] {
		copy(m.text()[whole*blockLen:], e.tails[lane][:])
	}
}
