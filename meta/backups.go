package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Many editors save by moving the file to a backup and making a new one. If that
// took along an edit which the origin had not seen, the edit gets its name back.

// backupOps is within how many ops of the move the new file must follow.
const backupOps = 1024

// backup is where an op has moved an edit that it had not seen.
type backup struct {
	at  Link
	seq uint64
	// until is the term after that of the move, if that is known. A strong mount has
	// seen the backup by then. An eventual one tells by Op.aware.
	until uint64
}

func (b *backup) code(c *codec.Codec) {
	b.at.code(c)
	codec.Uint(c, &b.seq)
	codec.Uint(c, &b.until)
}

func backupKey(node ident.Node, from Link) []byte {
	return backups.named(from.Name, uint64(node), uint64(from.Dir))
}

// noteBackup is for an edit and a move that did not know of each other, in either order.
func (t *txn) noteBackup(move OpID, from, to Link) {
	b := backup{at: to, seq: move.Seq}
	if move == t.id && !t.eventual {
		b.until = t.term + 1
	}
	t.put(backupKey(move.Origin, from), b.code)
}

// claimName is place for a name that the origin believes to be free.
func (t *txn) claimName(at Link) error {
	var b backup
	if err := t.readOptional(backupKey(t.id.Origin, at), b.code); err != nil {
		return err
	}
	if b.seq == 0 || t.id.Seq-b.seq > backupOps || !t.eventual && t.term >= b.until {
		return t.place(at)
	}
	t.Writes.Delete(backupKey(t.id.Origin, at))
	n, err := t.holder(b.at)
	if err == nil && n.Ino == b.at.Ino && !n.spent && !t.aware {
		t.tidied, err = true, t.relink(b.at, linkOf(b.at.Ino, at.Dir, at.Name))
	} else if errors.Is(err, ErrNotFound) {
		err = nil
	}
	if err != nil {
		return err
	}
	return t.place(at)
}
