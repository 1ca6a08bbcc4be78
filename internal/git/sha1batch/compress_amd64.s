//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// The SHA instructions take four words at a time, the first in the highest place. A message has
// these registers, and X14 and X15 are temporary:
//
//	s               a, b, c and d
//	e, f            e, in turns
//	w0, w1, w2, w3  the last 16 words
//	from, to        its data and its records
#define FIRST(do) do(X0, X1, X2, X3, X4, X5, X6, SI, DI)
#define SECOND(do) do(X7, X8, X9, X10, X11, X12, X13, R8, R9)
#define BOTH(do) FIRST(do); SECOND(do)

DATA orders<>+0(SB)/8, $0x08090a0b0c0d0e0f
DATA orders<>+8(SB)/8, $0x0001020304050607
DATA orders<>+16(SB)/8, $0x030007040b080f0c
DATA orders<>+24(SB)/8, $0
GLOBL orders<>(SB), RODATA|NOPTR, $32

#define TAKE(quad, w, from, to) \
	VMOVDQU (16*quad)(from), w; \
	VPSHUFB orders<>+0(SB), w, w; \
	VMOVDQU w, (record_words+16*quad)(to)

// EXPAND replaces the oldest four words with the next.
#define EXPAND(oldest, older, newer, newest) \
	SHA1MSG1 older, oldest; \
	VPXOR    newer, oldest, oldest; \
	SHA1MSG2 newest, oldest

#define STEPS(round, w, s, e, nextE) \
	SHA1NEXTE w, e; \
	VMOVDQA   s, nextE; \
	SHA1RNDS4 $round, e, s

// EDGES saves the lowest and the highest byte of eight words, from the last of oldest on.
#define EDGES(oldest, older, newer, part, to) \
	VPALIGNR    $4, older, oldest, X14; \
	VPALIGNR    $4, newer, older, X15; \
	VPSHUFB     orders<>+16(SB), X14, X14; \
	VPSHUFB     orders<>+16(SB), X15, X15; \
	VPUNPCKLQDQ X15, X14, X14; \
	VMOVDQU     X14, (record_edges+16*part)(to)

#define START(s, e, f, w0, w1, w2, w3, from, to) \
	VMOVDQU record_before(to), s; \
	VMOVDQU (record_before+16)(to), e

#define FINISH(s, e, f, w0, w1, w2, w3, from, to) \
	VMOVDQU   (record_before+16)(to), X14; \
	SHA1NEXTE X14, e; \
	VPADDD    record_before(to), s, s; \
	ADDQ      $64, from; \
	ADDQ      $record__size, to; \
	VMOVDQU   s, record_before(to); \
	VMOVDQU   e, (record_before+16)(to); \
	PREFETCHT0 512(from)

// Each of these does four steps.
#define QUAD0(s, e, f, w0, w1, w2, w3, from, to) TAKE(0, w0, from, to); VPADDD w0, e, e; VMOVDQA s, f; SHA1RNDS4 $0, e, s
#define QUAD1(s, e, f, w0, w1, w2, w3, from, to) TAKE(1, w1, from, to); STEPS(0, w1, s, f, e)
#define QUAD2(s, e, f, w0, w1, w2, w3, from, to) TAKE(2, w2, from, to); STEPS(0, w2, s, e, f)
#define QUAD3(s, e, f, w0, w1, w2, w3, from, to) TAKE(3, w3, from, to); STEPS(0, w3, s, f, e)
#define QUAD4(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w0, w1, w2, w3); STEPS(0, w0, s, e, f)
#define QUAD5(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w1, w2, w3, w0); STEPS(1, w1, s, f, e)
#define QUAD6(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w2, w3, w0, w1); STEPS(1, w2, s, e, f)
#define QUAD7(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w3, w0, w1, w2); STEPS(1, w3, s, f, e)
#define QUAD8(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w0, w1, w2, w3); STEPS(1, w0, s, e, f)
#define QUAD9(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w1, w2, w3, w0); STEPS(1, w1, s, f, e)
#define QUAD10(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w2, w3, w0, w1); STEPS(2, w2, s, e, f); EDGES(w0, w1, w2, 0, to)
#define QUAD11(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w3, w0, w1, w2); STEPS(2, w3, s, f, e)
#define QUAD12(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w0, w1, w2, w3); STEPS(2, w0, s, e, f); EDGES(w2, w3, w0, 1, to)
#define QUAD13(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w1, w2, w3, w0); STEPS(2, w1, s, f, e)
#define QUAD14(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w2, w3, w0, w1); STEPS(2, w2, s, e, f); EDGES(w0, w1, w2, 2, to)
#define QUAD15(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w3, w0, w1, w2); STEPS(3, w3, s, f, e)
#define QUAD16(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w0, w1, w2, w3); STEPS(3, w0, s, e, f); EDGES(w2, w3, w0, 3, to)
#define QUAD17(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w1, w2, w3, w0); STEPS(3, w1, s, f, e)
#define QUAD18(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w2, w3, w0, w1); STEPS(3, w2, s, e, f)
#define QUAD19(s, e, f, w0, w1, w2, w3, from, to) EXPAND(w3, w0, w1, w2); STEPS(3, w3, s, f, e)

#define BLOCK(each) \
	each(QUAD0); each(QUAD1); each(QUAD2); each(QUAD3); each(QUAD4); \
	each(QUAD5); each(QUAD6); each(QUAD7); each(QUAD8); each(QUAD9); \
	each(QUAD10); each(QUAD11); each(QUAD12); each(QUAD13); each(QUAD14); \
	each(QUAD15); each(QUAD16); each(QUAD17); each(QUAD18); each(QUAD19); \
	each(FINISH)

// func compress(records *record, data *byte, blocks int)
TEXT ·compress(SB), NOSPLIT, $0-24
	MOVQ records+0(FP), DI
	MOVQ data+8(FP), SI
	MOVQ blocks+16(FP), CX
	FIRST(START)

block:
	BLOCK(FIRST)
	DECQ CX
	JNZ  block
	RET

// func compressTwo(records *record, data *byte, otherRecords *record, otherData *byte, blocks int)
TEXT ·compressTwo(SB), NOSPLIT, $0-40
	MOVQ records+0(FP), DI
	MOVQ data+8(FP), SI
	MOVQ otherRecords+16(FP), R9
	MOVQ otherData+24(FP), R8
	MOVQ blocks+32(FP), CX
	BOTH(START)

block:
	BLOCK(BOTH)
	DECQ CX
	JNZ  block
	RET
