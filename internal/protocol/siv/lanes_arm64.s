// The twin of lanes_amd64.s; lanes_asm.go says what each function does.

#include "textflag.h"

// Loads the four addresses at R2 into R4 to R7.
#define POINTERS \
	LDP (R2), (R4, R5); \
	LDP 16(R2), (R6, R7)

// Loads a block from each of those into V4 to V7.
#define LOAD_DATA \
	VLD1 (R4), [V4.B16]; \
	VLD1 (R5), [V5.B16]; \
	VLD1 (R6), [V6.B16]; \
	VLD1 (R7), [V7.B16]

#define XOR_LANES \
	VEOR V4.B16, V0.B16, V0.B16; \
	VEOR V5.B16, V1.B16, V1.B16; \
	VEOR V6.B16, V2.B16, V2.B16; \
	VEOR V7.B16, V3.B16, V3.B16

#define NEXT_KEYS VLD1.P 64(R8), [V4.B16, V5.B16, V6.B16, V7.B16]

#define ROUND \
	NEXT_KEYS; \
	AESE V4.B16, V0.B16; AESMC V0.B16, V0.B16; \
	AESE V5.B16, V1.B16; AESMC V1.B16, V1.B16; \
	AESE V6.B16, V2.B16; AESMC V2.B16, V2.B16; \
	AESE V7.B16, V3.B16; AESMC V3.B16, V3.B16

// Encrypts V0 to V3 with the schedules at R0.
#define ENCRYPT \
	MOVD R0, R8; \
	ROUND; ROUND; ROUND; ROUND; ROUND; ROUND; ROUND; ROUND; ROUND; \
	NEXT_KEYS; \
	AESE V4.B16, V0.B16; \
	AESE V5.B16, V1.B16; \
	AESE V6.B16, V2.B16; \
	AESE V7.B16, V3.B16; \
	NEXT_KEYS; \
	XOR_LANES

#define NEXT_BLOCK \
	ADD $16, R4; \
	ADD $16, R5; \
	ADD $16, R6; \
	ADD $16, R7; \
	SUB $1, R3

// AESE gives SubWord: with the same word in every column, ShiftRows changes nothing.
// V16 is zero, V17 picks and rotates the last word, and V18 is the round constant.
#define NEXT_KEY(key) \
	VTBL V17.B16, [key.B16], V0.B16; \
	AESE V16.B16, V0.B16; \
	VEOR V18.B16, V0.B16, V0.B16; \
	VEXT $12, key.B16, V16.B16, V1.B16; \
	VEOR V1.B16, key.B16, key.B16; \
	VEXT $8, key.B16, V16.B16, V1.B16; \
	VEOR V1.B16, key.B16, key.B16; \
	VEOR V0.B16, key.B16, key.B16

#define EXPAND(rcon) \
	MOVD $rcon, R3; \
	VDUP R3, V18.S4; \
	NEXT_KEY(V4); NEXT_KEY(V5); NEXT_KEY(V6); NEXT_KEY(V7); \
	VST1.P [V4.B16, V5.B16, V6.B16, V7.B16], 64(R0)

TEXT ·expand(SB), NOSPLIT, $0-16
	MOVD schedules+0(FP), R0
	MOVD keys+8(FP), R2
	POINTERS
	LOAD_DATA
	VST1.P [V4.B16, V5.B16, V6.B16, V7.B16], 64(R0)
	VEOR V16.B16, V16.B16, V16.B16
	MOVD $0x0c0f0e0d, R3
	VDUP R3, V17.S4
	EXPAND(1); EXPAND(2); EXPAND(4); EXPAND(8); EXPAND(16)
	EXPAND(32); EXPAND(64); EXPAND(128); EXPAND(0x1b); EXPAND(0x36)
	RET

TEXT ·chain(SB), NOSPLIT, $0-32
	MOVD schedules+0(FP), R0
	MOVD state+8(FP), R1
	MOVD data+16(FP), R2
	MOVD blocks+24(FP), R3
	POINTERS
	VLD1 (R1), [V0.B16, V1.B16, V2.B16, V3.B16]

loop:
	LOAD_DATA
	XOR_LANES
	ENCRYPT
	NEXT_BLOCK
	CBNZ R3, loop
	VST1 [V0.B16, V1.B16, V2.B16, V3.B16], (R1)
	RET

// Copies a counter to a register, and adds V20 to its big-endian words.
#define COUNT(counter, to) \
	VMOV counter.B16, to.B16; \
	VREV32 counter.B16, counter.B16; \
	VADD V20.S4, counter.S4, counter.S4; \
	VREV32 counter.B16, counter.B16

TEXT ·counterMode(SB), NOSPLIT, $0-32
	MOVD schedules+0(FP), R0
	MOVD counters+8(FP), R1
	MOVD data+16(FP), R2
	MOVD blocks+24(FP), R3
	POINTERS
	VLD1 (R1), [V16.B16, V17.B16, V18.B16, V19.B16]
	VEOR V20.B16, V20.B16, V20.B16
	MOVD $1, R8
	VMOV R8, V20.S[3]

loop:
	COUNT(V16, V0); COUNT(V17, V1); COUNT(V18, V2); COUNT(V19, V3)
	ENCRYPT
	LOAD_DATA
	XOR_LANES
	VST1 [V0.B16], (R4)
	VST1 [V1.B16], (R5)
	VST1 [V2.B16], (R6)
	VST1 [V3.B16], (R7)
	NEXT_BLOCK
	CBNZ R3, loop
	VST1 [V16.B16, V17.B16, V18.B16, V19.B16], (R1)
	RET
