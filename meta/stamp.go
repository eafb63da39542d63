package meta

import (
	"cmp"
	"sync"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// Stamp is a logical time: the newest epoch that was known, and a Lamport count.
// An epoch itself begins at count zero, which no op has.
type Stamp struct{ Epoch, Count uint64 }

// Compare orders stamps.
func (s Stamp) Compare(o Stamp) int {
	return cmp.Or(cmp.Compare(s.Epoch, o.Epoch), cmp.Compare(s.Count, o.Count))
}

// Max returns the later of two stamps.
func (s Stamp) Max(o Stamp) Stamp {
	if s.Compare(o) < 0 {
		return o
	}
	return s
}

func (s Stamp) next() Stamp { return Stamp{s.Epoch, s.Count + 1} }

func (s *Stamp) code(c *codec.Codec) {
	codec.Uint(c, &s.Epoch)
	codec.Uint(c, &s.Count)
}

// Clock is a node's logical time, one for all its containers. The zero value is
// ready, and it is safe for concurrent use.
type Clock struct {
	mu  sync.Mutex
	now Stamp
}

// Observe takes in an epoch, or a container's Tree.Stamp. The node must do so
// before it shows that state to anybody.
func (c *Clock) Observe(s Stamp) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = c.now.Max(s)
}

// Next returns the stamp for an op.
func (c *Clock) Next() Stamp {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = c.now.next()
	return c.now
}
