package object

// IDSet is a set of ids. A nil set is empty, and cannot be added to.
type IDSet map[ID]struct{}

// NewIDSet returns the set of the ids in lists.
func NewIDSet(lists ...[]ID) IDSet {
	size := 0
	for _, list := range lists {
		size += len(list)
	}
	set := make(IDSet, size)
	for _, list := range lists {
		for _, id := range list {
			set[id] = struct{}{}
		}
	}
	return set
}

// Has reports whether id is in the set.
func (s IDSet) Has(id ID) bool {
	_, found := s[id]
	return found
}

// Add puts id in the set, and reports whether it is new there.
func (s IDSet) Add(id ID) bool {
	size := len(s)
	s[id] = struct{}{}
	return len(s) > size
}
