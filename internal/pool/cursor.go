package pool

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const pageBytes = 32 << 10

// cursor reads one origin's ops from disk, a page at a time. It takes no lock, so
// it may miss ops that are dropped meanwhile.
type cursor struct {
	p       *Pool
	origin  ident.Node
	read    uint64 // the page ends here
	through uint64 // it may be raised
	page    []Entry
}

func (p *Pool) cursor(origin ident.Node, after, through uint64) *cursor {
	return &cursor{p: p, origin: origin, read: after, through: through}
}

// cursorIn is cursor for a caller that has the lock. It starts past what has been
// dropped, which the database would otherwise step through.
func (p *Pool) cursorIn(origin ident.Node, after, through uint64) *cursor {
	r, exists := p.runs[origin]
	if !exists {
		return p.cursor(origin, 0, 0)
	}
	return p.cursor(origin, max(after, r.first-1), min(through, r.last))
}

// peek returns the next op, or nil.
func (c *cursor) peek() (*Entry, error) {
	if len(c.page) == 0 && c.read < c.through {
		if err := c.turn(); err != nil {
			return nil, err
		}
	}
	if len(c.page) == 0 {
		return nil, nil
	}
	return &c.page[0], nil
}

// pop goes past the op that peek returned.
func (c *cursor) pop() { c.page = c.page[1:] }

func (c *cursor) turn() (err error) {
	prefix, from := entries.key(c.p.id, uint64(c.origin)), entries.key(c.p.id, uint64(c.origin), c.read+1)
	c.page, c.read = nil, c.through
	bytes := 0
	scanErr := c.p.db.Scan(prefix, from, func(key, value []byte) bool {
		seq := keyNumber(key, 2)
		if seq > c.through || bytes >= pageBytes {
			c.read = min(c.through, seq-1)
			return false
		}
		c.page, bytes = append(c.page, Entry{size: len(value)}), bytes+len(value)
		err = decode(key, value, c.page[len(c.page)-1].Code)
		return err == nil && seq < c.through
	})
	return errors.Join(scanErr, err)
}

// each visits the ops that are left, until visit fails.
func (c *cursor) each(visit func(*Entry) error) error { return merge{c}.each(visit) }

// merge reads the ops of several origins by rank.
type merge []*cursor

// first returns the op that ranks lowest, and its cursor, or nil.
func (m merge) first() (first *Entry, from *cursor, _ error) {
	for _, c := range m {
		e, err := c.peek()
		if err != nil {
			return nil, nil, err
		}
		if e != nil && (first == nil || e.rank().before(first.rank())) {
			first, from = e, c
		}
	}
	return first, from, nil
}

func (m merge) each(visit func(*Entry) error) error {
	for {
		e, from, err := m.first()
		if e == nil {
			return err
		}
		from.pop()
		if err := visit(e); err != nil {
			return err
		}
	}
}

// Own visits this node's ops in order, less those that are known to have committed,
// until visit fails.
func (p *Pool) Own(visit func(Entry) error) error {
	p.mu.Lock()
	own := p.cursorIn(p.self, p.runs[p.self].applied, maxCounter)
	p.mu.Unlock()
	return own.each(func(e *Entry) error { return visit(*e) })
}
