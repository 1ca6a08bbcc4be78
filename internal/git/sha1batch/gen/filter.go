package main

import (
	"fmt"
	"log"
	"slices"
	"strings"
)

const (
	// A record's edges are the lowest and the highest byte of each of 32 words.
	firstEdgeWord = 35
	edgeCount     = 64
	// maxRows is what the frame of filter has room for.
	maxRows = (4096 - 512 - 32) / 16
)

// edge returns the place of a bit's byte among a record's edges.
func (b bit) edge() int {
	word, place := int(b/32)-firstEdgeWord, int(b%32)
	if word < 0 || word >= edgeCount/2 || place >= 8 && place < 24 {
		log.Fatalf("a record does not keep bit %d of word %d", place, b/32)
	}
	return 2*word + place/24
}

func filterMacros(conditions [vectorCount][]condition) []macro {
	tested := testedBits(conditions)
	if len(tested) > maxRows {
		log.Fatalf("the frame has no room for %d tested bits", len(tested))
	}
	var tests []string
	for vector, ofVector := range conditions {
		tests = append(tests, fmt.Sprintf("BEGIN; %s; END_VECTOR(%d)", testConditions(ofVector, tested), vector))
	}
	return []macro{{"SAVE_TESTED_BITS", saveBits(tested)}, {"CONDITIONS", tests}}
}

func saveBits(tested []bit) (lines []string) {
	for first := 0; first < edgeCount; first += 4 {
		if first%16 == 0 {
			lines = append(lines, fmt.Sprintf("PART(%d)", first/16))
		}
		calls := []string{fmt.Sprintf("FOUR_EDGES(%d)", first%16/4)}
		for row, b := range tested {
			if b.edge()/4 == first/4 {
				calls = append(calls, fmt.Sprintf("SAVE(Y%d, %d, %d)", b.edge()%4, b%8, row))
			}
		}
		lines = append(lines, strings.Join(calls, "; "))
	}
	return lines
}

func testConditions(conditions []condition, tested []bit) string {
	slices.SortStableFunc(conditions, func(a, b condition) int { return int(a.first - b.first) })
	var calls []string
	for i, c := range conditions {
		if i == 0 || c.first != conditions[i-1].first {
			calls = append(calls, fmt.Sprintf("WITH(%d)", slices.Index(tested, c.first)))
		}
		name := "EQUAL"
		if c.differ {
			name = "DIFFER"
		}
		calls = append(calls, fmt.Sprintf("%s(%d)", name, slices.Index(tested, c.second)))
	}
	return strings.Join(calls, "; ")
}
