package meta

import (
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Trial is what an op writes, and which leases it needs.
type Trial struct {
	Writes *kv.Overlay
	Dirs   []Ino // the homes of the inodes that it looked at
	Passed []Ino // directories whose entries it only read
	Moves  []Move
	// Uncertain says that no lease is enough to foresee its outcome.
	Uncertain bool
	Outcome   Outcome

	subject, victim seen // see Expecting
	known           Link // likewise
	tidied          bool // see Op.aware
}

// txn is one op being applied.
type txn struct {
	Tree // with the op's own writes
	Trial
	leases   *leases
	id       OpID
	ahead    bool
	term     uint64
	now      time.Time
	origin   Origin
	index    uint64 // zero if the op has not committed
	holders  []ident.Node
	events   uint64
	late     bool // it was acknowledged, and its term has ended
	orphan   bool
	fills    bool // a gap: later ops of its origin have been applied
	eventual bool
	name     string // of an eventual op's origin
	forte    Forte
	aware    bool            // see Op
	naming   naming          // of the names that it gives
	offsets  map[Link]uint64 // of those that it has taken away, with no Ino
	parted   uint64          // entries: see maxParted
	info     Info
	stamp    Stamp
	actions  []Action
	ended    []Tenure
	request  RequestID
	receipt  Receipt
	unnamed  unnamed
	finished bool // a transfer
	called   bool // the roll
}

func newTxn(state kv.Reader, l *leases, info Info, origin Origin, node ident.Node, op Op) *txn {
	return new(txn).begin(kv.NewOverlay(state), l, info, origin, node, op)
}

// begin makes t that of another op.
func (t *txn) begin(writes *kv.Overlay, l *leases, info Info, origin Origin, node ident.Node, op Op) *txn {
	*t = txn{
		Tree: Tree{writes}, Trial: Trial{Writes: writes},
		leases: l, id: OpID{node, op.Seq}, ahead: op.Ahead, term: op.Term, now: op.Time, origin: origin.past(op),
		late: op.orphan || op.Eventual || op.Ahead && op.Term != l.all[node].Term, orphan: op.orphan, fills: op.Seq <= origin.Seq,
		info: info, eventual: op.Eventual, name: op.Name, forte: op.Forte, aware: op.aware, naming: naming{by: OpID{node, op.Seq}},
		request: op.Request,
	}
	return t
}

// Inode reads an inode, and so makes the op need every directory that names it.
// No change has to list its needs, and none can forget one.
func (t *txn) Inode(ino Ino) (Inode, error) { return here(t.record(ino)) }

// record is Inode for code that deals in names, and so in grafts too, and for
// the fork rules, which deal with files that have left.
func (t *txn) record(ino Ino) (Inode, error) {
	n, err := t.Tree.record(ino)
	homes := []Ino{n.Home()}
	if err == nil && !n.IsDir() && n.Links > 1 {
		homes, err = t.Parents(ino)
	}
	for _, home := range homes {
		if home != 0 && !slices.Contains(t.Dirs, home) {
			t.Dirs = append(t.Dirs, home)
		}
	}
	if err == nil && !n.IsDir() {
		err = n.Settled()
	}
	return n, err
}

// decline refuses an op and keeps its writes, which record that it was refused.
func (t *txn) decline(refusal Refusal) error {
	t.Trial.Outcome.Refusal = refusal
	return nil
}

func (t *txn) put(key []byte, fields func(*codec.Codec)) { t.Writes.Put(key, codec.Encode(fields)) }

func (t *txn) putInode(n *Inode) {
	if t.put(inodes.key(uint64(n.Ino)), n.code); n.Links == 0 {
		t.bury(n)
	}
}

// alter changes the attributes of an inode. A merge goes on to a file that has
// left as to one that was removed: only its conflict copies will show it.
func (t *txn) alter(ino Ino, change func(*Inode) error) error {
	return t.update(ino, func(n *Inode) error {
		if n.MovedTo != 0 && (!t.late || n.IsDir()) {
			return ErrElsewhere
		}
		t.subject = n.seen()
		t.tellOf(Changed, n)
		return change(n)
	})
}

// update changes a record, and its ctime.
func (t *txn) update(ino Ino, change func(*Inode) error) error {
	n, err := t.record(ino)
	if err != nil {
		return err
	}
	n.Ctime = t.now
	if err := change(&n); err != nil {
		return err
	}
	t.putInode(&n)
	return nil
}

// announce records an event, if the op has a place in the log.
func (t *txn) announce(ino Ino, version OpID) {
	if t.index != 0 {
		e := Event{Ino: ino, Version: version}
		t.put(events.key(t.index, t.id.Seq, t.events), e.code)
		t.events++
	}
}
