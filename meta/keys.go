package meta

import (
	"encoding/binary"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// A key is a table's letter, then numbers of eight bytes each, big-endian so
// that they sort, then perhaps a name.
type table byte

const (
	formats   table = 'f' // () -> the format's version
	infos     table = 'a' // () -> Info
	inodes    table = 'i' // (ino) -> Inode
	entries   table = 'e' // (dir, name) -> Entry
	listings  table = 'l' // (dir, offset) -> Entry
	backlinks table = 'b' // (ino, dir, name) -> naming
	xattrs    table = 'x' // (ino, name) -> the value
	versions  table = 'v' // (ino, origin, seq) -> Version
	events    table = 'c' // (index, seq, n) -> Event
	origins   table = 'o' // (origin) -> Origin
	outcomes  table = 'r' // (origin, seq) -> Outcome
	conflicts table = 'n' // (ino, dir, name) -> Conflict
	bearers   table = 'd' // (origin, seq) -> the Ino that has that version
	twins     table = 'm' // (survivor, ino) -> naming
	backups   table = 'q' // (origin, dir, name) -> backup
	locks     table = 'k' // (ino) -> Locks
	sessions  table = 's' // (node) -> Session; () -> the nodes that have one
	grafts    table = 'g' // (container) -> GraftOutcome
	transfers table = 't' // (origin, seq) -> Transfer
	parcels   table = 'u' // (origin, seq) -> parcel
	ledgers   table = 'w' // (destination, origin) -> ledger
	passages  table = 'p' // (ino) -> passage
	failovers table = 'y' // (generation) -> the index at which it began
	heads     table = 'j' // () -> head
	pages     table = 'h' // (epoch, count) -> page

	formerNames  table = 'z' // (dir, epoch, count) -> the Link that it lost then
	receipts     table = 'R' // (request id) -> Receipt
	receiptPages table = 'P' // (number) -> receiptPage; () -> receiptBook

	snapshots table = 'N' // (id) -> Snapshot; () -> the saved key at which tidying goes on
	saved     table = 'S' // a key, a zero, (id) -> its value in that snapshot
	tenures   table = 'F' // (dir, name), a zero, (time, origin, seq, ino) -> Tenure; (dir) -> a time

	snapshotGraves table = 'O' // (the index of its taking, that of its dropping) -> nothing

	versionGraves table = 'D' // (ino, origin, seq) -> grave
	formerRecipes table = 'E' // (ino, origin, seq, index, origin, seq) -> the Version before that op's Recut
	inodeGraves   table = 'G' // (the inode that it leans on, ino) -> grave
	footholds     table = 'H' // (node) -> Foothold; () -> Register
	calendars     table = 'T' // () -> calendar
)

func (t table) key(numbers ...uint64) []byte { return t.named("", numbers...) }

func (t table) named(name string, numbers ...uint64) []byte {
	key := append(make([]byte, 0, 1+8*len(numbers)+len(name)), byte(t))
	for _, n := range numbers {
		key = binary.BigEndian.AppendUint64(key, n)
	}
	return append(key, name...)
}

// keyNumber returns the i-th number in a key.
func keyNumber(key []byte, i int) uint64 { return binary.BigEndian.Uint64(key[1+8*i:]) }

// keyOp returns the op that is the i-th number in a key, and the next.
func keyOp(key []byte, i int) OpID { return OpID{ident.Node(keyNumber(key, i)), keyNumber(key, i+1)} }

// keyName returns the name in a key that has so many numbers.
func keyName(key []byte, numbers int) string { return string(key[1+8*numbers:]) }
