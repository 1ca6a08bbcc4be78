package reach

import "packd/internal/git/pack"

// Copying entries from a pack needs them in the order of their offsets. The base keeps that order for large
// packs, where sorting would take longer than a small fetch. A checksum names a pack, so this too cannot go stale.

// largePack is the fewest entries for which the order is kept.
const largePack = 4096

// PackOrder returns the order of a pack's entries, or nil if the index lacks it.
func (x *Index) PackOrder(file *pack.File) pack.Order {
	if file.Count() < largePack {
		return nil
	}
	b := x.base
	for _, stored := range b.packs.all() {
		if stored.checksum == file.Checksum() && int(stored.count) == file.Count() {
			return func(at pack.Position) uint32 { return b.rows.at(int(stored.first) + int(at)) }
		}
	}
	return nil
}

// LacksOrders reports whether WriteFile would add the order of one of the packs.
func (x *Index) LacksOrders(packs []*pack.File) bool {
	lacks := false
	_ = x.Read(func() error { // Damaged tells of a failure
		for _, file := range packs {
			lacks = lacks || file.Count() >= largePack && x.PackOrder(file) == nil
		}
		return nil
	})
	return lacks
}

func (x *Index) ordersOf(packs []*pack.File) (orders []packOrder, rows []uint32, err error) {
	for _, file := range packs {
		if file.Count() < largePack {
			continue
		}
		order := x.PackOrder(file)
		if order == nil {
			if order, err = file.Order(); err != nil {
				return nil, nil, err
			}
		}
		orders = append(orders, packOrder{checksum: file.Checksum(), first: uint32(len(rows)), count: uint32(file.Count())})
		for at := range pack.Position(file.Count()) {
			rows = append(rows, order(at))
		}
	}
	return orders, rows, nil
}
