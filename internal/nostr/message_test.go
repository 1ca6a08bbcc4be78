package nostr

import (
	"encoding/json"
	"testing"
	"unicode/utf8"
)

func FuzzMessage(f *testing.F) {
	f.Add([]byte(`["REQ","a",{"kinds":[1],"#e":["x"],"since":1,"until":2,"limit":3},{"ids":[],"authors":null}]`))
	f.Add([]byte(`["EVENT",{"id":"\u0000\ud800"}]`))
	f.Add([]byte(`["CLOSE","a"]`))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := parseMessage(data)
		if err != nil {
			return
		}
		id, _ := m.eventID()
		name, _ := m.subscription()
		replies := [][]byte{okReply(id, Accepted), eoseReply(name), noticeReply(string(data))}
		filters, err := m.filters()
		if err != nil {
			replies = append(replies, closedReply(name, err.Error()))
		}
		for _, filter := range filters {
			filter.plan()
		}
		for _, reply := range replies {
			if !json.Valid(reply) || !utf8.Valid(reply) {
				t.Fatalf("%q would be answered with %q", data, reply)
			}
		}
	})
}
