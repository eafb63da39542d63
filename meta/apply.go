package meta

import (
	"cmp"
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Effects is what a node that applies a command may want to know of it.
type Effects struct {
	Sessions  bool  // some session changed
	Moves     bool  // some directory changed its parent
	Contested []Ino // directories at which a lease was recalled
	Unleased  []Ino // directories that were changed without one
	Eventual  bool  // by eventual ops
	Swept     bool  // such ops have had the leases on a whole subtree recalled
	// Unforeseen says that records changed under whatever leases there are, as when
	// a transfer is finished. No op that is Ahead has another outcome for that, but
	// a view must be laid over the state afresh, and an op that waited may go on.
	Unforeseen bool
	// TurnedBack says that an op's receipts were older than the last collection. It has
	// not been applied, nor have those after it.
	TurnedBack bool
	RollCall   bool // every node is asked for its Foothold
}

// Apply runs the command that committed at an index of the log. It applies only
// the origin's next op, and then the next, and records each Outcome, so a
// command that is sent twice, or after one that was lost, does no harm. An
// error means that the store failed.
func Apply(store kv.Store, index uint64, cmd Command) (Effects, error) {
	watched := &watchedStore{Store: store}
	a := applier{index: index, cmd: cmd}
	a.store = saver{watched, &a.info.shelf}
	err := a.run()
	return a.effects, cmp.Or(watched.failure, err)
}

// ApplyCommand is Apply for a command as it stands in the log, and a node that wants only
// the state. Every node passes over a malformed one alike.
func ApplyCommand(store kv.Store, index uint64, command []byte) error {
	cmd, err := DecodeCommand(command)
	if errors.Is(err, codec.ErrMalformed) {
		return nil
	} else if err == nil {
		_, err = Apply(store, index, cmd)
	}
	return err
}

// watchedStore remembers a read that failed. Joined with a refusal, that could pass for
// one, and this replica would go on unlike the others.
type watchedStore struct {
	kv.Store
	failure error
}

func (s *watchedStore) Get(key []byte) ([]byte, bool, error) {
	value, found, err := s.Store.Get(key)
	s.failure = cmp.Or(s.failure, err)
	return value, found, err
}

func (s *watchedStore) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	err := s.Store.Scan(prefix, from, visit)
	s.failure = cmp.Or(s.failure, err)
	return err
}

type applier struct {
	store     kv.Store
	index     uint64
	cmd       Command
	info      Info
	origin    Origin
	leases    *leases
	chronicle chronicle
	scratch   *kv.Overlay // for the writes of one op after another
	txn       txn         // likewise
	book      receiptBook
	effects   Effects
}

func (a *applier) load() error {
	tree := Tree{a.store}
	info, infoErr := tree.info()
	head, headErr := tree.head()
	leases, err := loadLeases(tree)
	a.info, a.leases, a.chronicle = info, leases, chronicle{head: head, saved: head}
	return errors.Join(infoErr, headErr, err)
}

func (a *applier) save() {
	a.chronicle.now = a.chronicle.now.Max(a.cmd.Stamp)
	a.chronicle.save(a.store)
	a.leases.save(a.store)
	a.effects.Sessions, a.effects.Contested = len(a.leases.changed) > 0, a.leases.contested
	a.effects.Eventual, a.effects.Swept = a.cmd.eventual(), a.leases.swept
}

func (a *applier) run() error {
	if err := a.load(); err != nil {
		return err
	}
	a.welcome()
	for _, e := range a.cmd.Expiries {
		a.leases.expire(e)
	}
	err := a.leases.beat(a.cmd.Origin, a.cmd.Beat)
	switch {
	case err != nil:
	case a.cmd.Notice != nil:
		err = a.heed(a.cmd.Notice)
	case len(a.cmd.Ops) > 0:
		err = a.applyOps()
	}
	a.save()
	return err
}

func (a *applier) applyOps() (err error) {
	if a.origin, err = (Tree{a.store}).Origin(a.cmd.Origin); err != nil {
		return err
	}
	if a.skips() {
		a.origin.skip(a.cmd.Ops[0].first())
	}
	a.scratch = kv.NewOverlay(a.store)
	defer a.scratch.Reset()
	a.chronicle.actions = make([]Action, 0, min(2*len(a.cmd.Ops), actionsPerPage)) // a file by path is named and written
	// A carrier cannot speak for the origin.
	if !a.cmd.eventual() {
		err = a.forgetOutcomes(a.cmd.Seen)
	}
	for _, op := range a.cmd.Ops {
		if err == nil && a.origin.due(op) {
			err = a.offer(op)
		}
	}
	if a.cmd.eventual() && !a.origin.Awaits(a.cmd.Ops[len(a.cmd.Ops)-1].Seq) {
		a.leases.drained(a.cmd.Origin, a.cmd.More)
	}
	a.store.Put(origins.key(uint64(a.cmd.Origin)), codec.Encode(a.origin.code))
	return errors.Join(err, a.book.save(a.store, a.index))
}

// offer applies an op that is its origin's next, unless it is to be held back.
func (a *applier) offer(op Op) error {
	if op.Eventual && a.info.Sealed && !outlivesSeal(op.Change) {
		return nil // its origin is to rescue the work
	}
	if met, err := (Tree{a.store}).met(op.After); err != nil || !met && !a.skips() {
		return err
	}
	if a.turnsBack(op) {
		a.effects.TurnedBack = true
		return nil
	}
	return a.apply(op)
}

func (a *applier) skips() bool { return a.cmd.Skips && a.info.Generation != 0 }

func (a *applier) apply(op Op) error {
	node := a.cmd.Origin
	if err := a.forgetSeen(op); err != nil {
		return err
	}
	a.leases.settle(node, op)
	a.scratch.Reset()
	t := a.txn.begin(a.scratch, a.leases, a.info, a.origin, node, op)
	t.index, t.holders, t.stamp = a.index, a.cmd.Holders, op.Stamp.Max(a.chronicle.now.next())
	t.naming.index = a.index
	t.actions = a.chronicle.room()
	if repeats, err := t.repeats(op); repeats || err != nil {
		a.origin = t.origin
		return err
	}
	err := a.book.vouch(a.store, op)
	if err == nil {
		err = t.run(a.store, op.Change)
	}
	refusal, refused := errors.AsType[Refusal](err)
	if err != nil && !refused {
		return err
	}
	if op.outwaits(err) {
		return nil // nobody is left to refuse it to: it is sent again after the finish
	}

	// An op that fills a gap is as foreign to its origin's view as to any other, and so
	// is a Request. One that is Ahead cannot wait for its origin's Yield, which is behind it.
	actor := node
	if t.fills || op.IsRequest() && !op.Ahead {
		actor = 0
	}
	// Even a refusal rests on what the op read, which a holder may have changed.
	switch free, err := a.leases.admit(actor, t.Trial, op.Eventual); {
	case err != nil:
		return err
	case !free && op.Ahead:
		return nil // likewise, after the recall
	case !free:
		refusal, refused = ErrLeased, true
	}

	outcome := t.Trial.Outcome
	if refused {
		a.origin, outcome = a.origin.past(op), Outcome{Refusal: refusal}
	} else if err := a.commit(t, actor); err != nil {
		return err
	}
	if signed, err := t.sign(a.store, op, outcome.Refusal); err != nil {
		return err
	} else if signed {
		a.book.signed = append(a.book.signed, op.Request)
	}
	if t.fills {
		a.effects.Unforeseen = true
	} else if outcome != (Outcome{}) {
		a.record(outcome)
	}
	return nil
}

func (a *applier) commit(t *txn, actor ident.Node) error {
	t.Writes.CopyTo(a.store)
	a.origin, a.info = t.origin, t.info
	a.chronicle.add(a.store, t.told())
	if !t.ahead || t.eventual {
		a.effects.Unleased = append(a.effects.Unleased, t.Dirs...)
	}
	for _, m := range t.Moves {
		a.effects.Moves = true
		if err := a.leases.moved(actor, t.ahead, m); err != nil {
			return err
		}
	}
	return nil
}

// Try returns what an op would do if it committed next, leases aside. Beside a
// Refusal it still says what the op needs. It changes no Session.
func Try(state kv.Reader, all Sessions, node ident.Node, op Op) (Trial, error) {
	info, infoErr := Tree{state}.info()
	origin, err := Tree{state}.Origin(node)
	if err := errors.Join(infoErr, err); err != nil {
		return Trial{}, err
	}
	t := newTxn(state, &leases{all: all}, info, origin, node, op)
	if err = t.run(state, op.Change); err == nil && t.Trial.Outcome.Refusal != 0 {
		err = t.Trial.Outcome.Refusal
	}
	t.put(origins.key(uint64(node)), t.origin.code)
	return t.Trial, err
}
