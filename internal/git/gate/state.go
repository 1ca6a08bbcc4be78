package gate

// Key names a value that one gate keeps with each push, from one of its methods to the next.
// Declare it as a variable; its address tells it from other keys.
type Key[T any] struct{ _ byte }

// Set keeps a value with a push.
func (k *Key[T]) Set(p *Push, value T) {
	if p.state == nil {
		p.state = map[any]any{}
	}
	p.state[k] = value
}

// Get returns the value that was set, or the zero value.
func (k *Key[T]) Get(p *Push) T {
	value, _ := p.state[k].(T)
	return value
}
