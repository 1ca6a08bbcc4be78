//go:build !purego

#include "go_asm.h"
#include "textflag.h"
#include "filter_amd64.h"

// The frame holds 16 half-transposed vectors, then a row for each tested bit, with that bit of every block.
#define HALF(n) ((n)*32)(DI)
#define ROW(row) (512+(row)*16)(DI)

// INTERLEAVE merges the bytes of Y0 to Y3 twice. Done twice, that transposes 16 by 16 bytes.
#define INTERLEAVE \
	VPUNPCKLBW Y2, Y0, Y4; \
	VPUNPCKHBW Y2, Y0, Y5; \
	VPUNPCKLBW Y3, Y1, Y6; \
	VPUNPCKHBW Y3, Y1, Y7; \
	VPUNPCKLBW Y6, Y4, Y0; \
	VPUNPCKHBW Y6, Y4, Y1; \
	VPUNPCKLBW Y7, Y5, Y2; \
	VPUNPCKHBW Y7, Y5, Y3

#define TWO_BLOCKS(block, part, x, y) \
	VMOVDQU     ((block)*record__size+record_edges+16*part)(SI), x; \
	VINSERTI128 $1, ((block+16)*record__size+record_edges+16*part)(SI), y, y

#define FIRST_PASS(n, part) \
	TWO_BLOCKS(n, part, X0, Y0); \
	TWO_BLOCKS(n+4, part, X1, Y1); \
	TWO_BLOCKS(n+8, part, X2, Y2); \
	TWO_BLOCKS(n+12, part, X3, Y3); \
	INTERLEAVE; \
	VMOVDQA Y0, HALF(4*n); \
	VMOVDQA Y1, HALF(4*n+1); \
	VMOVDQA Y2, HALF(4*n+2); \
	VMOVDQA Y3, HALF(4*n+3)

// PART begins to transpose 16 of the edges of 32 blocks.
#define PART(part) FIRST_PASS(0, part); FIRST_PASS(1, part); FIRST_PASS(2, part); FIRST_PASS(3, part)

// FOUR_EDGES leaves the part's edges from 4n on in Y0 to Y3, with a byte for each block.
#define FOUR_EDGES(n) \
	VMOVDQA HALF(n), Y0; \
	VMOVDQA HALF(n+4), Y1; \
	VMOVDQA HALF(n+8), Y2; \
	VMOVDQA HALF(n+12), Y3; \
	INTERLEAVE

#define SAVE(edge, bit, row) \
	VPSLLW    $(7-bit), edge, Y4; \
	VPMOVMSKB Y4, AX; \
	MOVL      AX, ROW(row)(CX*4)

// X0 has the blocks that meet one disturbance vector's conditions so far, and X1 the bit that others are compared with.
#define BEGIN VPCMPEQD X0, X0, X0
#define WITH(row) VMOVDQA ROW(row), X1
#define EQUAL(row) VPXOR ROW(row), X1, X2; VPANDN X0, X2, X0
#define DIFFER(row) VPXOR ROW(row), X1, X2; VPAND X0, X2, X0
#define END_VECTOR(vector) VMOVDQU X0, (16*vector)(BX)

// func filter(met *[vectorCount]blockSet, records *record, blocks int)
TEXT ·filter(SB), 0, $4096-24
	MOVQ met+0(FP), BX
	MOVQ records+8(FP), SI
	MOVQ blocks+16(FP), DX
	LEAQ 31(SP), DI
	ANDQ $-32, DI
	XORL CX, CX

transpose:
	SAVE_TESTED_BITS
	ADDQ $(32*record__size), SI
	INCQ CX
	SUBQ $32, DX
	JG   transpose

	VZEROUPPER
	CONDITIONS
	RET
