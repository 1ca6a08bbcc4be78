//go:build !purego

#include "go_asm.h"
#include "textflag.h"
#include "recompress_amd64.h"

// Each vector register holds one word of all eight suspects.
//
//	Y0-Y4    the working state      R8-R15  an address for each suspect
//	Y5       the step's word        DI      the frame, aligned
//	Y6-Y9    temporary
//	Y11-Y14  the round constants

#define ROUND0 Y11
#define ROUND1 Y12
#define ROUND2 Y13
#define ROUND3 Y14

// The rows of the frame.
#define W(step) ((step)*32)(DI)
#define VECTOR(word) W(80+word)
#define BEFORE(word) W(184+word)
#define AFTER(word) W(189+word)
#define KEPT(word) W(194+word)
#define UNUSED W(199)

#define BROADCAST(value, to) \
	MOVL         $value, AX; \
	VMOVD        AX, X6; \
	VPBROADCASTD X6, to

#define PAIR(low, high, offset, x, y) \
	VMOVDQU     (offset)(low), x; \
	VINSERTI128 $1, (offset)(high), y, y

// TRANSPOSE turns four words at each suspect's address into four rows.
#define TRANSPOSE(offset, first, second, third, fourth) \
	PAIR(R8, R12, offset, X5, Y5); \
	PAIR(R9, R13, offset, X6, Y6); \
	PAIR(R10, R14, offset, X7, Y7); \
	PAIR(R11, R15, offset, X8, Y8); \
	VPUNPCKLDQ  Y6, Y5, Y9; \
	VPUNPCKHDQ  Y6, Y5, Y5; \
	VPUNPCKLDQ  Y8, Y7, Y6; \
	VPUNPCKHDQ  Y8, Y7, Y7; \
	VPUNPCKLQDQ Y6, Y9, Y8; \
	VMOVDQA     Y8, first; \
	VPUNPCKHQDQ Y6, Y9, Y8; \
	VMOVDQA     Y8, second; \
	VPUNPCKLQDQ Y7, Y5, Y8; \
	VMOVDQA     Y8, third; \
	VPUNPCKHQDQ Y7, Y5, Y8; \
	VMOVDQA     Y8, fourth

#define LOAD_WORDS(step) TRANSPOSE(suspect_words+4*step, W(step+3), W(step+2), W(step+1), W(step))
#define LOAD_VECTOR(word) TRANSPOSE(4*word, VECTOR(word), VECTOR(word+1), VECTOR(word+2), VECTOR(word+3))

#define LOAD_STATE(offset, row) \
	TRANSPOSE(offset, row(3), row(2), row(1), row(0)); \
	TRANSPOSE(offset+16, UNUSED, UNUSED, UNUSED, row(4))

#define EACH_SUSPECT(do) do(0, R8); do(1, R9); do(2, R10); do(3, R11); do(4, R12); do(5, R13); do(6, R14); do(7, R15)
#define AT_SUSPECT(lane, r) LEAQ (lane*suspect__size)(BX), r
#define AT_VECTOR(lane, r) MOVQ suspect_vector(r), r

#define ROTATE(bits, from, to) \
	VPSLLD $bits, from, Y9; \
	VPSRLD $(32-bits), from, to; \
	VPOR   Y9, to, to

#define EXPAND(step) \
	VMOVDQA W(step-16), Y5; \
	VPXOR   W(step-14), Y5, Y5; \
	VPXOR   W(step-8), Y5, Y5; \
	VPXOR   W(step-3), Y5, Y5; \
	ROTATE(1, Y5, Y5); \
	VMOVDQA Y5, W(step)

// These leave a step's word in Y5, changed by the vector.
#define UNDONE(step) VMOVDQA W(step), Y5; VPXOR VECTOR(vector_undone/4+step), Y5, Y5
#define REDONE(step) VMOVDQA W(step), Y5; VPXOR VECTOR(vector_redone/4+step-const_firstRedone), Y5, Y5

// These leave a step's function in Y7.
#define CHOOSE(b, c, d) VPXOR c, d, Y7; VPAND b, Y7, Y7; VPXOR d, Y7, Y7
#define PARITY(b, c, d) VPXOR c, d, Y7; VPXOR b, Y7, Y7
#define MAJORITY(b, c, d) VPXOR c, d, Y7; VPAND c, d, Y8; VPAND b, Y7, Y7; VPOR Y8, Y7, Y7

#define FORWARD(a, b, e, k) \
	VPADDD k, Y5, Y5; \
	VPADDD Y5, e, e; \
	VPADDD Y7, e, e; \
	ROTATE(5, a, Y8); \
	VPADDD Y8, e, e; \
	ROTATE(30, b, b)

// BACKWARD undoes FORWARD, once b has been rotated back.
#define BACKWARD(a, e, k) \
	VPADDD k, Y5, Y5; \
	VPSUBD Y5, e, e; \
	ROTATE(5, a, Y8); \
	VPSUBD Y8, e, e; \
	VPSUBD Y7, e, e

#define EACH_WORD(do) do(0, Y0); do(1, Y1); do(2, Y2); do(3, Y3); do(4, Y4)
#define AT_LAST_STEP(word, y) VMOVDQA AFTER(word), y; VPSUBD BEFORE(word), y, y
#define KEEP(word, y) VMOVDQA y, KEPT(word)
#define SWAP_KEPT(word, y) VMOVDQA y, Y6; VMOVDQA KEPT(word), y; VMOVDQA Y6, KEPT(word)
#define COMPARE(word, y) VPADDD KEPT(word), y, y; VPCMPEQD AFTER(word), y, y; VPAND y, Y6, Y6

// func recompress(suspects *[lanes]suspect) (collided uint8)
TEXT ·recompress(SB), 0, $6432-9
	BROADCAST(0x5a827999, ROUND0)
	BROADCAST(0x6ed9eba1, ROUND1)
	BROADCAST(0x8f1bbcdc, ROUND2)
	BROADCAST(0xca62c1d6, ROUND3)
	LEAQ 31(SP), DI
	ANDQ $-32, DI
	MOVQ suspects+0(FP), BX

	EACH_SUSPECT(AT_SUSPECT)
	LOAD_STATE(suspect_before, BEFORE)
	LOAD_STATE(suspect_after, AFTER)
	LOAD_WORDS(0)
	LOAD_WORDS(4)
	LOAD_WORDS(8)
	LOAD_WORDS(12)
	EACH_SUSPECT(AT_VECTOR)
	LOAD_VECTORS
	EXPANSION

	EACH_WORD(AT_LAST_STEP)
	UNDO_LATE_STEPS
	EACH_WORD(KEEP)
	UNDO_EARLY_STEPS
	EACH_WORD(SWAP_KEPT)
	REDO_LATE_STEPS

	VPCMPEQD  Y6, Y6, Y6
	EACH_WORD(COMPARE)
	VMOVMSKPS Y6, AX
	MOVB      AX, collided+8(FP)
	VZEROUPPER
	RET
