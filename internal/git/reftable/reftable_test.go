package reftable_test

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"packd/internal/git/object"
	"packd/internal/git/reftable"
)

var formats = []object.Format{object.SHA1, object.SHA256}

func sample(t testing.TB, format object.Format, extension string) []byte {
	data, err := os.ReadFile("testdata/" + format.String() + extension)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func decode(format object.Format, data []byte) (reftable.Table, error) {
	reader, err := reftable.NewReader(format, data)
	if err != nil {
		return reftable.Table{}, err
	}
	return reader.Table()
}

func survivesWriting(t *testing.T, format object.Format, table reftable.Table) {
	t.Helper()
	data, err := reftable.Encode(format, table)
	if err != nil {
		t.Fatal(err)
	}
	if again, err := decode(format, data); err != nil || !reflect.DeepEqual(again, table) {
		t.Fatalf("%d refs and %d logs came back as %d and %d: %v", len(table.Refs), len(table.Logs), len(again.Refs), len(again.Logs), err)
	}
}

func TestReadsWhatGitWrote(t *testing.T) {
	for _, format := range formats {
		table, err := decode(format, sample(t, format, ".ref"))
		if err != nil {
			t.Fatal(err)
		}
		got := ""
		for _, ref := range table.Refs {
			value := map[reftable.Kind]string{reftable.Direct: ref.ID.String(), reftable.Peeled: ref.ID.String() + ref.Peeled.String()}
			got += ref.Name + " " + ref.Target + value[ref.Kind] + "\n"
		}
		for _, l := range table.Logs {
			if l.Name == "refs/heads/b34" {
				got += fmt.Sprintf("%s@{%d %+05d} %s %s %s %s", l.Name, l.Time, l.Zone, l.New, l.Who, l.Email, l.Message)
			}
		}
		if want := string(sample(t, format, ".txt")); got != want {
			t.Errorf("we read\n%sGit reads\n%s", got, want)
		}
		survivesWriting(t, format, table)
	}
}

func TestTablesOfEveryShapeSurviveWriting(t *testing.T) {
	for _, format := range formats {
		for _, shape := range []struct{ refs, logs, nameSize int }{{0, 0, 0}, {1, 0, 0}, {0, 1, 0}, {0, 300, 9}, {900, 2, 9}, {60, 60, 1500}, {5, 5, 9000}} {
			table, id := reftable.Table{MinIndex: 5, MaxIndex: 1 << 40}, format.EmptyTree()
			name := func(i int) string { return fmt.Sprintf("refs/%04d%s", i, strings.Repeat("x", shape.nameSize)) }
			for i := range shape.refs {
				kinds := []reftable.Ref{{}, {Kind: reftable.Direct, ID: id}, {Kind: reftable.Peeled, ID: id, Peeled: id}, {Kind: reftable.Symbolic, Target: "refs/x"}}
				ref := kinds[i%4]
				ref.Name, ref.Index = name(i), 5+1<<(i%40)
				table.Refs = append(table.Refs, ref)
			}
			for i := range shape.logs {
				table.Logs = append(table.Logs, reftable.Log{Name: name(i), Index: 9, Old: id, New: id, Who: "A", Time: 1 << 33, Zone: -100, Message: "m\n"},
					reftable.Log{Name: name(i), Index: 8, Deleted: true})
			}
			survivesWriting(t, format, table)
		}
	}
}

func TestMergeKeepsDeletionsOnlyAboveOlderTables(t *testing.T) {
	tables := []reftable.Table{
		{MinIndex: 3, MaxIndex: 3, Refs: []reftable.Ref{{Name: "a", Kind: reftable.Direct}}, Logs: []reftable.Log{{Name: "a", Index: 3}}},
		{MinIndex: 4, MaxIndex: 6, Refs: []reftable.Ref{{Name: "a"}}, Logs: []reftable.Log{{Name: "a", Index: 3, Deleted: true}}},
	}
	want := tables[1]
	want.MinIndex = 3
	if !reflect.DeepEqual(reftable.Merge(tables, false), want) {
		t.Errorf("above older tables: %+v", reftable.Merge(tables, false))
	}
	if base := reftable.Merge(tables, true); len(base.Refs)+len(base.Logs) > 0 {
		t.Errorf("as the base: %+v", base)
	}
}

func TestTruncationAndOtherVersionsAreRefused(t *testing.T) {
	data := sample(t, object.SHA1, ".ref")
	for size := range data {
		if _, err := decode(object.SHA1, data[:size]); !errors.Is(err, reftable.ErrDamaged) {
			t.Fatalf("cut to %d bytes: %v", size, err)
		}
	}
	if _, err := decode(object.SHA256, data); err == nil {
		t.Error("a SHA-1 table passed as SHA-256")
	}
	data[4] = 3
	if _, err := decode(object.SHA1, data); err == nil || !strings.Contains(err.Error(), "version 3") {
		t.Errorf("a newer version gave %v", err)
	}
}

func FuzzReader(f *testing.F) {
	for _, format := range formats {
		f.Add(sample(f, format, ".ref"))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, format := range formats {
			if table, err := decode(format, data); err == nil {
				survivesWriting(t, format, table)
			}
		}
	})
}
