package ledger

import (
	"encoding/binary"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// book is the ledger's own machine. It has the last publication, and the nonce of each
// writer's last slot.
type book struct{ l *Ledger }

var publicationKey = []byte{'p'}

func writerKey(writer uint64) []byte { return binary.BigEndian.AppendUint64([]byte{'w'}, writer) }

// publication is the command which says that a snapshot is in the buckets. So all nodes
// know when the next one pays, and none has to ask.
type publication struct {
	slot, weight uint64 // of its head
	bytes        uint64
}

func (p *publication) code(c *codec.Codec) {
	codec.Uint(c, &p.slot)
	codec.Uint(c, &p.weight)
	codec.Uint(c, &p.bytes)
}

func (book) Apply(tx kv.Store, _ uint64, command []byte) error {
	var last, next publication
	err := load(tx, publicationKey, last.code)
	if err == nil && decode(command, next.code) == nil && next.slot > last.slot {
		tx.Put(publicationKey, command)
	}
	return err
}

func (b book) Advance(state kv.Snapshot, _ uint64, _ bool) error {
	defer state.Release()
	var last publication
	err := load(state, publicationKey, last.code)
	b.l.notePublished(last)
	return err
}

func (l *Ledger) notePublished(p publication) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if p.slot > l.published.slot {
		l.published = p
	}
}

func nonceField(nonce *uint64) func(*codec.Codec) {
	return func(c *codec.Codec) { codec.Uint(c, nonce) }
}

// lastNonce returns that of this writer's last slot in a state, or zero.
func (l *Ledger) lastNonce(of head) (nonce uint64, err error) {
	err = load(kv.Prefixed(l.cfg.State, of.prefix(tagLedger)), writerKey(l.cfg.Writer), nonceField(&nonce))
	return nonce, err
}

// A data directory that was copied, or restored from a backup, numbers its ops as the
// original does. It would take the other's for its own, and drop those as committed. So
// it records each value before it offers it, and stops at one in its name that it did not.

// maxSent is how many are remembered. Only a restart leaves one undecided, and each record
// syncs the state, so a crash does not bring up older ones again.
const maxSent = 64

// sent is the nonces of the last values that this data directory has offered.
type sent []uint64

func (s *sent) code(c *codec.Codec) {
	codec.Slice(c, (*[]uint64)(s), func(nonce *uint64, c *codec.Codec) { codec.Uint(c, nonce) })
}

func (l *Ledger) recordSent(nonce uint64) error {
	var s sent
	if err := load(l.cfg.State, sentKey, s.code); err != nil {
		return err
	}
	s = append(s[max(len(s)+1-maxSent, 0):], nonce)
	var b kv.Batch
	b.Put(sentKey, encode(s.code))
	if err := l.cfg.State.Write(&b); err != nil {
		return err
	}
	return l.cfg.State.Sync()
}

// checkSent is for a value that has committed in this writer's name.
func (l *Ledger) checkSent(nonce uint64) error {
	var s sent
	if err := load(l.cfg.State, sentKey, s.code); err != nil || l.cfg.Writer == 0 || slices.Contains(s, nonce) {
		return err
	}
	return ErrTwin
}
