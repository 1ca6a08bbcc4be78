package nostr

import (
	"fmt"
	"slices"
)

func (c *connection) handleSubscription(m message) {
	name, err := m.subscription()
	if err != nil {
		c.send(noticeReply("invalid: " + err.Error()))
		return
	}
	c.unsubscribe(name)
	if m.verb == "REQ" {
		if refusal := c.subscribe(name, m); refusal != "" {
			c.unsubscribe(name)
			c.send(closedReply(name, refusal))
		}
	}
}

// subscribe answers a REQ, or returns why it cannot.
func (c *connection) subscribe(name subscriptionName, m message) (refusal string) {
	if !c.queries.Take(c.Now(), c.limits.QueriesPerMinute) {
		return tooMany("REQs", c.limits.QueriesPerMinute)
	}
	filters, err := m.filters()
	if err != nil {
		return "invalid: " + err.Error()
	}
	sub := &subscription{name: name, outbox: c.outbox}
	for _, f := range filters {
		sub.plans = append(sub.plans, f.plan())
		sub.values += f.size()
	}
	if len(c.subscriptions) >= c.limits.Subscriptions || c.values+sub.values > maxConnectionValues {
		return fmt.Sprintf("rate-limited: a connection may have %d subscriptions open, with %d values in all; close some",
			c.limits.Subscriptions, maxConnectionValues)
	}
	// Subscribe before querying the store, or an event that arrives in between would be missed.
	c.subscriptions[name] = sub
	c.values += sub.values
	c.relay.feed.add(sub)
	sent, err := c.sendStored(sub, filters)
	if err != nil {
		if c.ctx.Err() == nil {
			c.Log.Error("cannot answer a Nostr query", "error", err)
		}
		return "error: the server could not read its events; try again later"
	}
	c.send(eoseReply(name))
	c.outbox.goLive(sub, func(id ID) bool { return slices.Contains(sent, id) })
	return ""
}

func (c *connection) unsubscribe(name subscriptionName) {
	if sub := c.subscriptions[name]; sub != nil {
		c.relay.feed.remove(sub)
		c.outbox.close(sub)
		c.values -= sub.values
		delete(c.subscriptions, name)
	}
}

// sendStored finds the ids first and then reads the events a page at a time, so that a slow client
// holds neither much memory nor a database connection.
func (c *connection) sendStored(sub *subscription, filters []Filter) ([]ID, error) {
	ids, err := c.storedIDs(sub, filters)
	if err != nil {
		return nil, err
	}
	var buffer []byte
	for page := range slices.Chunk(ids, pageSize) {
		if c.ctx.Err() != nil {
			return nil, c.ctx.Err()
		}
		events, err := c.Store.servedJSON(c.ctx, page)
		if err != nil {
			return nil, fmt.Errorf("read %d stored Nostr events: %w", len(page), err)
		}
		for _, id := range page {
			if event := events[id]; event != nil {
				buffer = appendEventReply(buffer[:0], sub.name, event)
				c.send(buffer)
			}
		}
	}
	return ids, nil
}

func (c *connection) storedIDs(sub *subscription, filters []Filter) ([]ID, error) {
	var found []Rank
	for i, f := range filters {
		limit := c.limits.Results
		if f.Limit != nil {
			limit = min(limit, *f.Limit)
		}
		matches, err := c.relay.search(c.ctx, sub.plans[i], limit)
		if err != nil {
			return nil, err
		}
		for _, match := range matches {
			found = append(found, match.Rank)
		}
	}
	slices.SortFunc(found, Rank.Compare)
	ids := make([]ID, 0, len(found))
	for _, rank := range slices.Compact(found) {
		ids = append(ids, rank.ID)
	}
	return ids, nil
}
