package delta

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func roundTrip(t *testing.T, base, target []byte) (size int) {
	t.Helper()
	indexed, once := NewIndex(base).Encode(target, math.MaxInt/2), Between(base, target, math.MaxInt/2)
	mustGive(t, indexed, base, target)
	mustGive(t, once, base, target)
	if Between(base, target, len(once)-1) != nil || NewIndex(base).Encode(target, len(indexed)-1) != nil {
		t.Fatal("a delta over the limit was returned")
	}
	return max(len(indexed), len(once))
}

func mustGive(t *testing.T, encoded, base, target []byte) {
	t.Helper()
	d, err := Parse(encoded)
	if err != nil {
		t.Fatal(err)
	}
	result := make([]byte, d.ResultSize)
	if err := d.Apply(result, base); err != nil || !bytes.Equal(result, target) {
		t.Fatalf("the delta does not give its target back: %v", err)
	}
}

func TestEditsCostLittleMoreThanTheirBytes(t *testing.T) {
	source := rand.NewChaCha8([32]byte{1})
	random := rand.New(source)
	for range 100 {
		base := make([]byte, 1+random.IntN(300_000))
		_, _ = source.Read(base)
		target, budget := slices.Clone(base), 8+7*(len(base)/defaultCopy+1)
		for range random.IntN(5) {
			insert := make([]byte, random.IntN(300))
			_, _ = source.Read(insert)
			at := random.IntN(len(target) + 1)
			target = slices.Replace(target, at, min(len(target), at+random.IntN(50)), insert...)
			budget += len(insert) + 4*blockSize
		}
		if size := roundTrip(t, base, target); size > budget {
			t.Fatalf("%d bytes, want at most %d", size, budget)
		}
	}
}

func TestAComposedChainGivesEachVersion(t *testing.T) {
	source := rand.NewChaCha8([32]byte{2})
	random := rand.New(source)
	content := make([]byte, 5000)
	_, _ = source.Read(content)
	version := Whole(content)
	var next Composed
	for range 500 {
		insert := make([]byte, random.IntN(200))
		_, _ = source.Read(insert)
		if random.IntN(2) == 0 {
			insert = content[random.IntN(len(content)-200):][:len(insert)]
		}
		at := random.IntN(len(content) - 200)
		target := slices.Concat(content[:at], insert, content[at+random.IntN(200):])
		d, _ := Parse(Between(content, target, math.MaxInt/2))
		if err := next.Compose(d, &version); err != nil || !bytes.Equal(next.AppendResult(nil), target) {
			t.Fatalf("the composed chain does not give its target: %v", err)
		}
		content, version = target, next.Clone()
	}
}

func TestCorruptDeltas(t *testing.T) {
	for name, data := range map[string]string{
		"wrong base size":      "\x05\x01\x01x",
		"result too short":     "\x04\x02\x01x",
		"result too long":      "\x04\x01\x02xy",
		"reserved instruction": "\x04\x00\x00",
		"cut insert":           "\x04\x02\x02x",
		"cut copy":             "\x04\x02\x91\x00",
		"copy past the base":   "\x04\x02\x91\x03\x02",
	} {
		d, err := Parse([]byte(data))
		if err != nil || d.Check([]byte("base")) == nil {
			t.Errorf("%s passes its check, or fails too soon: %v", name, err)
		}
		if new(Composed).Compose(d, new(Whole([]byte("base")))) == nil {
			t.Errorf("%s is composed", name)
		}
	}
}

func FuzzEncode(f *testing.F) {
	f.Add([]byte(""), []byte(""))
	f.Add(bytes.Repeat([]byte("0123456789abcdef"), 9), bytes.Repeat([]byte("3456789abcdef012"), 20))
	f.Fuzz(func(t *testing.T, base, target []byte) { roundTrip(t, base, target) })
}

func FuzzApply(f *testing.F) {
	f.Add([]byte("base"), []byte("\x04\x05\x91\x01\x03\x02xy"))
	f.Fuzz(func(t *testing.T, base, data []byte) {
		d, err := Parse(data)
		if err != nil || d.ResultSize > 1<<20 {
			return
		}
		if checked, applied := d.Check(base), d.Apply(make([]byte, d.ResultSize), base); (checked == nil) != (applied == nil) {
			t.Fatalf("Check says %v, and Apply %v", checked, applied)
		}
	})
}
