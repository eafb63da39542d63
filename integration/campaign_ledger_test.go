package integration

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/client"
)

// ledger has every mount, and clients of the API, add records to a few files, and
// move those about. Nobody takes anything away. So whatever forks, every record that
// was acknowledged must end up in a file, or in a conflict copy.
type ledger struct {
	tops []string

	mu      sync.Mutex
	records []record
}

// record starts with its number and a semicolon.
type record struct {
	data         []byte
	story        string
	acknowledged bool
}

func (c *campaign) newLedger() *ledger { return &ledger{tops: c.everywhere("shared")} }

func (l *ledger) dirs() []string { return l.tops }

func (l *ledger) jobs() (jobs []job) {
	for seat := range allSeats {
		jobs = append(jobs, job{"sharing", seat, 600 * time.Millisecond, l.throughMount})
	}
	for _, seat := range []int{2, 7, allSeats - 1} {
		jobs = append(jobs, job{"the API", seat, 400 * time.Millisecond, l.throughAPI})
	}
	return jobs
}

// add enters a new record, and has write put it somewhere.
func (l *ledger) add(dice *rand.Rand, size int, story string, write func(data []byte) error) error {
	body := noiseFrom(dice, size)
	l.mu.Lock()
	number := len(l.records)
	data := append(fmt.Append(nil, number, ";"), body...)
	l.records = append(l.records, record{data: data})
	l.mu.Unlock()

	err := write(data)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.records[number] = record{data, story + time.Now().UTC().Format(" at 15:04:05.000"), err == nil}
	return err
}

func (l *ledger) throughMount(v *visit) error {
	top := pick(v.Rand, l.tops...)
	dir := func() string { return path.Join(top, pick(v.Rand, "x", "y", "x/y", "y/x")) }
	file := func() string { return path.Join(pick(v.Rand, top, top, dir()), pick(v.Rand, "f", "g.txt")) }
	do := func(e Errand) error {
		// Others get in the way, and a fork or a lost lock is EIO. The last two are the
		// kernel's own, if it cannot follow a directory that another node has moved.
		_, err := v.do(e, syscall.ENOENT, syscall.EEXIST, syscall.ENOTEMPTY, syscall.EINVAL, syscall.EXDEV, syscall.EIO, syscall.ESTALE, syscall.ELOOP)
		return err
	}
	add := func(e Errand) error {
		// A record fits in one request of the kernel's, so it is written whole or not at all.
		return l.add(v.Rand, pick(v.Rand, 10, 10, 3000, 70_000), v.node.name+" to "+e.Path, func(data []byte) error {
			e.Data, e.Sync = data, v.IntN(4) == 0
			return do(e)
		})
	}
	switch v.IntN(12) {
	case 0:
		return do(Errand{Verb: verbMkdir, Path: dir()})
	case 1:
		return do(Errand{Verb: pick(v.Rand, verbRename, verbRename, verbRemove), Path: dir(), To: dir(), Flags: unix.RENAME_NOREPLACE})
	case 2:
		from := file()
		top = pick(v.Rand, l.tops...)
		return do(Errand{Verb: verbRename, Path: from, To: file() + pick(v.Rand, "", fmt.Sprint(v.Uint32())), Flags: unix.RENAME_NOREPLACE})
	case 3, 4:
		return add(Errand{Verb: verbLockedAdd, Path: path.Join(top, "locked"), Flags: os.O_CREATE})
	default:
		return add(Errand{Verb: verbWrite, Path: file(), Flags: os.O_CREATE | os.O_APPEND})
	}
}

// throughAPI begins at the visit's node. From a core node it goes on to others, with
// the same request.
func (l *ledger) throughAPI(v *visit) error {
	config := client.Config{Token: v.token, Patience: 10 * time.Second, Addrs: []string{v.node.host.at(apiPort)}}
	for i := 1; i < len(campaignSites) && !v.seat.edge(); i++ {
		other := v.seats[(v.seat.number+i*seatsPerSite)%coreSeats].node.Load()
		config.Addrs = append(config.Addrs, other.host.at(apiPort))
	}
	api, err := client.New(config)
	if err != nil {
		return violation{err}
	}
	defer api.Close()

	top := pick(v.Rand, l.tops...)
	name, size, call := path.Join(top, pick(v.Rand, "f", "x/f", "api")), pick(v.Rand, 10, 3000), api.Append
	if v.IntN(3) == 0 {
		name, size, call = path.Join(top, fmt.Sprint("put", v.Uint64())), pick(v.Rand, 10, 10, 3000, 3000, 70_000, 1_200_000), api.Put
	}
	story := fmt.Sprintf("a client of %s to %s", v.node.name, name)
	return l.add(v.Rand, size, story, func(data []byte) error {
		result, err := call(v.ctx, name, data)
		v.journal.Printf("%s, %d bytes: %+v, %v", story, len(data), result, err)
		if err != nil && !errors.Is(err, client.ErrUnavailable) && !v.schedule.has("fill the disk") {
			return broken("%s: %w", story, err)
		}
		return err
	})
}

func (l *ledger) judge(t tree) error {
	var faults []error
	present := map[int]bool{}
	for name, data := range t.under(l.tops...) {
		inFile := map[int]bool{}
		for rest := data; len(rest) > 0; {
			digits, _, _ := bytes.Cut(rest, []byte(";"))
			i, err := strconv.Atoi(string(digits))
			if err != nil || i < 0 || i >= len(l.records) || !bytes.HasPrefix(rest, l.records[i].data) {
				faults = append(faults, fmt.Errorf("%s has bytes that nobody wrote, at %d of %d: %.32q", name, len(data)-len(rest), len(data), rest))
				break
			}
			if inFile[i] {
				faults = append(faults, fmt.Errorf("%s has record %d twice, by %s", name, i, l.records[i].story))
			}
			present[i], inFile[i], rest = true, true, rest[len(l.records[i].data):]
		}
	}
	for i, r := range l.records {
		if r.acknowledged && !present[i] {
			faults = append(faults, fmt.Errorf("record %d is lost, of %d bytes, by %s", i, len(r.data), r.story))
		}
	}
	return errors.Join(faults...)
}
