package nostr

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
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
		sub.values += f.size()
	}
	if len(c.subscriptions) >= c.limits.Subscriptions || c.values+sub.values > maxConnectionValues {
		return fmt.Sprintf("rate-limited: a connection may have %d subscriptions open, with %d values in all; close some",
			c.limits.Subscriptions, maxConnectionValues)
	}
	sub.memory = limits.Bytes(termMemory * (sub.values + filterValues*len(filters)))
	if err := c.filterMemory.Add(c.ctx, sub.memory); err != nil {
		return "rate-limited: " + err.Error()
	}
	for _, f := range filters {
		sub.plans = append(sub.plans, f.plan())
	}
	// Subscribe before querying the store, or an event that arrives in between would be missed.
	c.subscriptions[name] = sub
	c.values += sub.values
	c.relay.feed.add(sub)
	sent, err := c.sendStored(sub, filters)
	if excess, ok := errors.AsType[*limits.Error](err); ok {
		return "rate-limited: " + excess.Error()
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Sprintf("error: a filter may search for %s, and a REQ may take %s; narrow the filters, or try again later",
			c.limits.SearchTime, querySearchTimes*c.limits.SearchTime)
	}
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
		c.filterMemory.Shrink(c.filterMemory.Size() - sub.memory)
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
	for rest := ids; len(rest) > 0; {
		sent, err := c.sendPage(sub, rest)
		if err != nil {
			return nil, err
		}
		rest = rest[sent:]
	}
	return ids, nil
}

// sendPage sends the first few of the events, and returns how many it has dealt with. It reserves
// as if each were of the largest size, so it takes fewer when memory is short.
func (c *connection) sendPage(sub *subscription, ids []ID) (int, error) {
	before := c.memory.Size()
	defer c.memory.Shrink(before)
	page := ids[:min(len(ids), pageSize)]
	if !c.memory.TryAdd(limits.Bytes(len(page)+1) * c.limits.EventSize) {
		page = page[:min(len(page), shortPageSize)]
		if err := c.memory.Add(c.ctx, limits.Bytes(len(page)+1)*c.limits.EventSize); err != nil {
			return 0, err
		}
	}
	if err := throttle.Yield(c.ctx); err != nil {
		return 0, err
	}
	events, err := c.Store.servedJSON(c.ctx, page)
	if err != nil {
		return 0, fmt.Errorf("read %d stored Nostr events: %w", len(page), err)
	}
	var size, largest int
	for _, event := range events {
		size += len(event)
		largest = max(largest, len(event))
	}
	c.memory.Shrink(before + limits.Bytes(size+largest))
	var buffer []byte
	for _, id := range page {
		if event := events[id]; event != nil {
			buffer = appendEventReply(buffer[:0], sub.name, event)
			c.send(buffer)
		}
	}
	return len(page), nil
}

func (c *connection) storedIDs(sub *subscription, filters []Filter) ([]ID, error) {
	defer c.watchForHangUp()()
	ctx, cancel := context.WithTimeout(c.ctx, querySearchTimes*c.limits.SearchTime)
	defer cancel()
	var found []Rank
	for i, f := range filters {
		limit := c.limits.Results
		if f.Limit != nil {
			limit = min(limit, *f.Limit)
		}
		before := c.memory.Size()
		if err := c.memory.Add(c.ctx, limits.Bytes(limit)*matchMemory); err != nil {
			return nil, err
		}
		matches, err := c.search(ctx, sub.plans[i], limit)
		if err != nil {
			return nil, err
		}
		c.memory.Shrink(before + limits.Bytes(len(matches))*matchMemory)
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

func (c *connection) search(ctx context.Context, p plan, limit int) (matches []Match, err error) {
	err = throttle.Search(ctx, c.limits.SearchTime, func(ctx context.Context) (err error) {
		matches, err = c.Store.search(ctx, p, limit, []Status{Served})
		return err
	})
	return matches, err
}
