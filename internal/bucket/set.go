package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
)

// Config says which buckets to open, and how.
type Config struct {
	Addresses []Address                    // one, three or five, in any order
	Dial      func(Address) (Store, error) // nil for S3
	Secret    []byte                       // wraps the directory's key; not needed with Known
	Layout    Layout                       // zero for the directory's own, which is copies if it is new
	Known     []byte                       // what Set.Known returned at the last start, if there was one
	Replace   Address                      // if not zero, the one of Addresses that takes a lost bucket's place
	Log       *slog.Logger
}

func (c Config) check() error {
	n := len(c.Addresses)
	switch {
	case n != 1 && n != 3 && n != 5:
		return fmt.Errorf("a directory needs one bucket, three or five, not %d: with an even number, no more of them could be down", n)
	case c.Layout != Layout{} && !c.Layout.fits(n):
		return fmt.Errorf("the code %v does not suit %d buckets: K+M must be %d, with K at least 1 and M at least %d", c.Layout, n, n, n/2)
	case c.Replace != Address{} && !slices.Contains(c.Addresses, c.Replace):
		return fmt.Errorf("%s is to replace a bucket, so give the same URL with --bucket too, and leave the lost one out", c.Replace)
	case len(c.Secret) == 0 && c.Known == nil:
		return errors.New("everything in a bucket is encrypted: give a key or a passphrase")
	}
	for i, a := range c.Addresses {
		if slices.Contains(c.Addresses[:i], a) {
			return fmt.Errorf("%s is given twice: give %d different buckets", a, n)
		}
	}
	return nil
}

// Set is the buckets of one directory.
type Set struct {
	memory  memory
	members []*Member
	log     *slog.Logger

	ctx    context.Context // of the members' checks
	cancel context.CancelFunc
	checks sync.WaitGroup
}

// maxRounds bounds how often Open looks again, after a write of its own or another's.
const maxRounds = 12

// Open returns the directory in some buckets, and founds one if they are all empty.
// It writes nothing until all that can be read has been found in order.
//
// Founding needs every bucket, a machine's first start a majority, and a later one none.
func Open(ctx context.Context, c Config) (_ *Set, err error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	if c.Dial == nil {
		c.Dial = Dial
	}
	s := &Set{log: cmp.Or(c.Log, slog.New(slog.DiscardHandler))}
	s.ctx, s.cancel = context.WithCancel(context.WithoutCancel(ctx))
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	o := &opening{Config: c}
	if c.Known != nil {
		if o.known, err = decodeMemory(c.Known); err != nil {
			return nil, err
		}
	}
	for _, a := range c.Addresses {
		store, err := c.Dial(a)
		if err != nil {
			return nil, a.blame(err)
		}
		m := newMember(s, a, store)
		s.members, o.sites = append(s.members, m), append(o.sites, &site{Member: m})
	}
	slices.SortFunc(o.sites, func(a, b *site) int {
		return cmp.Or(cmp.Compare(a.address.Location(), b.address.Location()), cmp.Compare(a.address.String(), b.address.String()))
	})
	if err := o.run(ctx); ctx.Err() != nil {
		return nil, context.Cause(ctx)
	} else if err != nil {
		return nil, err
	}

	s.memory = memory{o.charter, o.key, make([]string, len(o.sites))}
	for _, site := range o.sites {
		s.members[site.place], s.memory.addresses[site.place] = site.Member, site.address.String()
		site.sealed = sealed{site.store, o.key, o.charter.folder(), site.place}
		site.checked(site.marker.own.incarnation, site.began, site.trouble(), nil)
	}
	return s, nil
}

func (a Address) blame(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", a, err)
}

// ID tells the directory from every other.
func (s *Set) ID() [16]byte { return s.memory.directory }

// Layout is the one that the directory was founded with.
func (s *Set) Layout() Layout { return s.memory.layout }

// Members returns the buckets by their places, which are the same on every machine.
func (s *Set) Members() []*Member { return slices.Clone(s.members) }

// Founders returns, by place, the incarnations that the directory began with.
func (s *Set) Founders() []Incarnation { return slices.Clone(s.memory.founders) }

// Logger is where the set tells of its buckets' troubles.
func (s *Set) Logger() *slog.Logger { return s.log }

// Known returns what the next start needs. The directory's key is in it, in the clear.
func (s *Set) Known() []byte { return s.memory.encode() }

// Close ends what the set does in the background.
func (s *Set) Close() {
	s.cancel()
	for _, m := range s.members {
		m.mu.Lock() // whoever starts a check holds this, and looks at the context first
		if c, ok := m.counter.store.(io.Closer); ok {
			defer c.Close()
		}
		m.mu.Unlock()
	}
	s.checks.Wait()
}
