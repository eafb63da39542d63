package volume

import (
	"errors"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// arrivalPatience is how long an eventual mount waits for a container whose name it
// has seen. As a rule the container is just behind.
const arrivalPatience = 2 * time.Second

// absences remembers since when each container has been waited for, so that only the
// first calls wait.
type absences struct {
	mu    sync.Mutex
	since map[ident.Container]time.Time
}

// patienceFor returns how long a call waits for a container that is not here yet.
func (v *Volume) patienceFor(id ident.Container) time.Duration {
	if !v.cfg.Eventual {
		return v.cfg.Timeout
	}
	patience := min(arrivalPatience, v.cfg.Timeout)
	if id == ident.Top {
		patience = v.cfg.Timeout // the node has only just joined
	}
	a := &v.absences
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.since[id].IsZero() {
		a.since[id] = time.Now()
	}
	return patience - time.Since(a.since[id])
}

func isAbsent(err error) bool { return errors.Is(err, ErrNotFollowed) || errors.Is(err, ErrNotArrived) }

// standIn returns what to show for an inode that a call could not get at: the top
// of a container that is not here, or an open file that the view has lost.
func (v *Volume) standIn(ino meta.Ino, err error) (Answer, error) {
	if ino.IsTop() && ino != meta.Root && isAbsent(err) {
		epoch := time.Unix(0, 0)
		return Answer{Inode: meta.Inode{Ino: ino, Mode: meta.TypeDir | 0o555, Links: 2, Atime: epoch, Mtime: epoch, Ctime: epoch}}, nil
	}
	if f := v.files.find(ino); f != nil && errors.Is(err, meta.ErrNotFound) {
		if last := f.lastSeen(); last != nil {
			n, _ := f.showing(last.Inode)
			return Answer{Inode: n}, nil
		}
	}
	return Answer{}, err
}
