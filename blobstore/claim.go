package blobstore

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Owner is a numbered series of ops.
type Owner struct {
	Container ident.Container
	Origin    ident.Node
}

// Claim is an op's hold on some blobs. A Reason does not say who needs a blob, and a
// claim does. So it can be made and ended any number of times, in any order with others.
type Claim struct {
	Owner
	Seq uint64
}

func (o Owner) key(prefix string) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte(prefix), uint64(o.Container)), uint64(o.Origin))
}

func (c Claim) prefix() []byte { return binary.BigEndian.AppendUint64(c.Owner.key(claimPrefix), c.Seq) }

func (c Claim) key(h chunk.Hash) []byte { return append(c.prefix(), h[:]...) }

// account sums up an owner's claims. A blob counts once for each op.
type account struct {
	Owner
	blobs, bytes int64
	// floor is a sequence number below which there is no claim. It is not stored.
	floor uint64
}

func (a *account) fields(c *codec.Codec) {
	codec.Uint(c, &a.Container)
	codec.Uint(c, &a.Origin)
	c.Int(&a.blobs)
	c.Int(&a.bytes)
}

func (s *Store) loadOwners() error {
	return s.scanPages([]byte(ownerPrefix), func(page []pair) error {
		for _, p := range page {
			a := new(account)
			if err := codec.Decode(p.value, a.fields); err != nil {
				return err
			}
			s.owners[a.Owner] = a
		}
		return nil
	})
}

// Owners returns those that have claims, and the size of what they claim.
func (s *Store) Owners() (bytes map[Owner]int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	bytes = make(map[Owner]int64, len(s.owners))
	for owner, a := range s.owners {
		bytes[owner] = a.bytes
	}
	return bytes
}

// Claim keeps a blob until Release, and reports whether there is a good copy. One that
// is damaged is claimed too, so that it is Lost. It survives a crash only after Sync.
func (s *Store) Claim(c Claim, h chunk.Hash) (found bool, err error) {
	err = s.keep(h, func(e entry) error {
		if found = s.usable(e); !e.exists() {
			return nil
		}
		return s.setClaim(c, h, e, true)
	})
	return found, err
}

// HasClaim reports whether an op has claimed a blob.
func (s *Store) HasClaim(c Claim, h chunk.Hash) (bool, error) {
	key := c.key(h)
	s.mu.Lock()
	value, found := s.waiting.keys[string(key)]
	if !found && s.syncing != nil {
		value, found = s.syncing.keys[string(key)]
	}
	s.mu.Unlock()
	if found {
		return value != nil, nil
	}
	_, found, err := s.index.Get(key)
	return found, err
}

// setClaim changes a claim, the entry's count and the owner's account, which reach
// the index in one batch. The caller holds writeMu.
func (s *Store) setClaim(c Claim, h chunk.Hash, old entry, claimed bool) error {
	if has, err := s.HasClaim(c, h); has == claimed || err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.owners[c.Owner]
	if !claimed && (a == nil || old.claims == 0) {
		return fmt.Errorf("the blob index is damaged: it lists a claim on blob %s, and counts none", h)
	} else if a == nil {
		a = &account{Owner: c.Owner, floor: c.Seq}
	}
	e, keys := old, s.waiting.keys
	if claimed {
		e.claims, e.why = e.claims+1, e.why|Claimed
		a.blobs, a.bytes, a.floor = a.blobs+1, a.bytes+e.bytes, min(a.floor, c.Seq)
		keys[string(c.key(h))], s.waiting.syncIndex = binary.AppendUvarint(nil, uint64(e.bytes)), true
	} else {
		if e.claims--; e.claims == 0 {
			e.why &^= Claimed
		}
		a.blobs, a.bytes, keys[string(c.key(h))] = a.blobs-1, a.bytes-e.bytes, nil
	}
	if key := string(c.Owner.key(ownerPrefix)); a.blobs > 0 {
		s.owners[c.Owner], keys[key] = a, codec.Encode(a.fields)
	} else {
		keys[key] = nil
		delete(s.owners, c.Owner)
	}
	s.replace(h, old, e)
	return nil
}

// Claimed visits, in order, the blobs past a name that an op had claimed at the
// last Sync, until visit returns false. Visit must not use the store.
func (s *Store) Claimed(c Claim, after chunk.Hash, visit func(h chunk.Hash, bytes int64) bool) error {
	prefix := c.prefix()
	return s.index.Scan(prefix, append(c.key(after), 0), func(key, value []byte) bool {
		bytes, _ := binary.Uvarint(value)
		return visit(chunk.Hash(key[len(prefix):]), int64(bytes))
	})
}

// Release ends an owner's claims up to and including one. It first asks ends of each,
// while its blob is still claimed. A power loss may give them back, as after Unmark.
func (s *Store) Release(through Claim, ends func(Claim, chunk.Hash) (bool, error)) (err error) {
	s.evictMu.Lock()
	defer s.evictMu.Unlock()
	from, due := s.raiseFloor(through)
	if !due {
		return nil
	}
	defer func() {
		if err != nil {
			s.lowerFloor(from)
		}
	}()
	if err := s.Sync(); err != nil { // which lists the claims in the index
		return err
	}
	prefix, last := through.Owner.key(claimPrefix), chunk.Hash(bytes.Repeat([]byte{0xff}, len(chunk.Hash{})))
	err = s.scanRange(prefix, from.prefix(), through.key(last), func(page []pair) error {
		for _, p := range page {
			c, h := Claim{through.Owner, binary.BigEndian.Uint64(p.key[len(prefix):])}, chunk.Hash(p.key[len(prefix)+8:])
			if ended, err := ends(c, h); err != nil {
				return err
			} else if !ended {
				s.lowerFloor(c)
				continue
			}
			if err := s.update(h, func(e entry) error { return s.setClaim(c, h, e, false) }); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return s.Sync()
}

// raiseFloor returns where a release has to start, if anywhere. The floor spares
// each release the keys that earlier ones deleted, which a scan would step over.
func (s *Store) raiseFloor(through Claim) (from Claim, due bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.owners[through.Owner]
	if a == nil || a.floor > through.Seq {
		return Claim{}, false
	}
	from, a.floor = Claim{through.Owner, a.floor}, max(through.Seq, through.Seq+1)
	return from, true
}

func (s *Store) lowerFloor(to Claim) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if a := s.owners[to.Owner]; a != nil {
		a.floor = min(a.floor, to.Seq)
	}
}
