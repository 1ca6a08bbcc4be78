package nostr

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// A message is what a client sends: a verb and its arguments, of which there is at least one.
type message struct {
	verb string
	args []json.RawMessage
}

func parseMessage(data []byte) (message, error) {
	var parts []json.RawMessage
	var m message
	if json.Unmarshal(data, &parts) != nil || len(parts) < 2 || json.Unmarshal(parts[0], &m.verb) != nil {
		return m, errors.New(`a message must be a JSON array such as ["EVENT", event] or ["REQ", name, filter]`)
	}
	m.args = parts[1:]
	return m, nil
}

// eventID finds what an OK for the message must name, however broken the event is otherwise.
func (m message) eventID() (string, bool) {
	var event struct {
		ID string `json:"id"`
	}
	err := json.Unmarshal(m.args[0], &event)
	return event.ID, err == nil && event.ID != "" && len(event.ID) <= 128
}

type subscriptionName string

func (m message) subscription() (subscriptionName, error) {
	var name string
	if json.Unmarshal(m.args[0], &name) != nil || name == "" || utf8.RuneCountInString(name) > maxSubscriptionName {
		return "", fmt.Errorf("a subscription id must be a string of 1 to %d characters", maxSubscriptionName)
	}
	return subscriptionName(name), nil
}

func (m message) filters() ([]Filter, error) {
	if n := len(m.args) - 1; n < 1 || n > maxFilters {
		return nil, fmt.Errorf("a REQ takes 1 to %d filters", maxFilters)
	}
	filters := make([]Filter, len(m.args)-1)
	for i, data := range m.args[1:] {
		var err error
		if filters[i], err = ParseFilter(data); err != nil {
			return nil, err
		}
		if filters[i].size() > maxFilterValues {
			return nil, fmt.Errorf("a filter takes at most %d values", maxFilterValues)
		}
	}
	return filters, nil
}

// reply starts a message to the client, and leaves its array open.
func reply(b []byte, verb, subject string) []byte {
	b = append(append(append(b, `["`...), verb...), `",`...)
	return appendText(b, subject)
}

// appendText is appendString for text of any origin: a client must hang up on a frame that is not UTF-8.
func appendText(b []byte, text string) []byte {
	return appendString(b, strings.ToValidUTF8(text, "\uFFFD"), escapedControls)
}

func appendEventReply(b []byte, name subscriptionName, event []byte) []byte {
	return append(append(append(reply(b, "EVENT", string(name)), ','), event...), ']')
}

func okReply(id string, v Verdict) []byte {
	b := strconv.AppendBool(append(reply(nil, "OK", id), ','), v.OK)
	return append(appendText(append(b, ','), v.Message), ']')
}

func closedReply(name subscriptionName, why string) []byte {
	return append(appendText(append(reply(nil, "CLOSED", string(name)), ','), why), ']')
}

func eoseReply(name subscriptionName) []byte { return append(reply(nil, "EOSE", string(name)), ']') }
func noticeReply(text string) []byte         { return append(reply(nil, "NOTICE", text), ']') }
