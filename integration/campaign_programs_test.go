package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// auditor is a workload that has a program check its files, on some node.
type auditor interface{ audit(*node) error }

// programs are real ones, on seats and in containers that change with each round.
// They may fail as they like during faults, and answer for what they acknowledge.
func (c *campaign) programs() []workload {
	dice := c.dice("programs")
	cores, edge := dice.Perm(coreSeats), func() int { return coreSeats + dice.IntN(allSeats-coreSeats) }
	dir := func(name string) string { return pick(dice, c.everywhere(name)...) }
	return []workload{
		&repository{c: c, dir: dir("git"), seat: cores[0]},
		&repository{c: c, dir: dir("git-on-an-edge"), seat: edge()},
		&database{c: c, dir: dir("sqlite"), seats: cores[1:2], journal: "delete"},
		&database{c: c, dir: dir("sqlite-wal"), seats: cores[2:3], journal: "wal"},
		&database{c: c, dir: dir("sqlite-on-an-edge"), seats: []int{edge()}, journal: pick(dice, "delete", "wal")},
		&database{c: c, dir: dir("sqlite-shared"), seats: cores[3:6], journal: "delete"},
		&backups{c: c, dir: dir("rsync"), seat: cores[6]},
		&backups{c: c, dir: dir("rsync-on-an-edge"), seat: edge()},
	}
}

// run runs a program. It starts outside the mounts, or a stopped one would hang the fork.
func (c *campaign) run(program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(c.ctx, longPatience)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = c.dir, &stdout, &stderr, &syscall.SysProcAttr{}
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + c.dir, "GIT_CONFIG_NOSYSTEM=1"}
	began := time.Now()
	p, err := startProcess(cmd)
	if err != nil {
		return "", violation{err}
	}
	select {
	case <-p.exited:
	case <-ctx.Done():
		return "", broken("%s %q hangs", program, args)
	}
	if !cmd.ProcessState.Success() {
		err = fmt.Errorf("%s: %v: %s", program, cmd.ProcessState, strings.TrimSpace(stderr.String()))
	}
	c.journal.Printf("%s %q: %v, after %v", program, args, err, time.Since(began).Round(time.Millisecond))
	return strings.TrimSpace(stdout.String()), err
}

// repository is git's, with one user.
type repository struct {
	c       *campaign
	dir     string
	seat    int
	ready   bool     // it is made, and no failed command has left a lock
	commits []string // the subjects of those that were acknowledged
}

func (r *repository) dirs() []string   { return []string{r.dir} }
func (r *repository) jobs() []job      { return []job{{r.dir, r.seat, time.Second, r.step}} }
func (r *repository) judge(tree) error { return nil }

func (r *repository) git(n *node, args ...string) (string, error) {
	return r.c.run("git", append([]string{"-C", n.path(r.dir), "--git-dir=.git", "--work-tree=.",
		"-c", "user.name=user", "-c", "user.email=user@example.com", "-c", "maintenance.auto=false"}, args...)...)
}

func (r *repository) step(v *visit) (err error) {
	git := func(args ...string) {
		if err == nil {
			_, err = r.git(v.node, args...)
		}
	}
	for _, lock := range []string{"index", "HEAD", "AUTO_MERGE", "config", "packed-refs", "refs/heads/main"} {
		if !r.ready {
			if _, err := v.do(Errand{Verb: verbRemove, Path: path.Join(r.dir, ".git", lock+".lock")}, syscall.ENOENT); err != nil && !errors.Is(err, syscall.ENOENT) {
				return err
			}
		}
	}
	if r.commits == nil {
		git("init", "-q", "--template=", "-b", "main")
	}
	if err == nil {
		_, err = v.do(Errand{Verb: verbWrite, Path: path.Join(r.dir, fmt.Sprint("file", v.IntN(5))), Flags: os.O_CREATE | os.O_TRUNC, Data: noiseFrom(v.Rand, 100+v.IntN(20_000))})
	}
	subject := fmt.Sprint(v.Uint64())
	git("add", "-A")
	if git("commit", "-q", "-m", subject); err == nil {
		r.commits = append(r.commits, subject)
	}
	if v.IntN(8) == 0 {
		git("repack", "-d", "-q", "-n")
	}
	r.ready = err == nil
	return err
}

func (r *repository) audit(n *node) error {
	if _, err := r.git(n, "fsck", "--full", "--strict", "--no-dangling"); err != nil {
		return err
	}
	subjects, err := r.git(n, "log", "--format=%s")
	for _, subject := range r.commits {
		if err == nil && !strings.Contains(subjects, subject) {
			return broken("%s has lost the commit %q", r.dir, subject)
		}
	}
	return err
}

// database is SQLite's. Each transaction adds a row, rewrites another, and counts itself.
type database struct {
	c       *campaign
	dir     string
	seats   []int
	journal string

	mu   sync.Mutex
	rows []string // that were acknowledged
}

func (d *database) dirs() []string   { return []string{d.dir} }
func (d *database) judge(tree) error { return nil }

func (d *database) jobs() (jobs []job) {
	for _, seat := range d.seats {
		jobs = append(jobs, job{d.dir, seat, time.Duration(len(d.seats)) * 500 * time.Millisecond, d.step})
	}
	return jobs
}

func (d *database) sql(n *node, script string) (string, error) {
	return d.c.run("sqlite3", "-bail", "-cmd", ".timeout 5000", n.path(d.dir, "db"), script)
}

func (d *database) step(v *visit) error {
	id := fmt.Sprint(v.Int64())
	_, err := d.sql(v.node, fmt.Sprintf(`pragma journal_mode = %s; pragma synchronous = extra; begin immediate; `+
		`create table if not exists log (id primary key, pad); create table if not exists total as select 0 as n; `+
		`update log set pad = randomblob(900) where rowid = (select 1 + %[2]s %% max(n, 1) from total); `+
		`insert into log values (%[2]s, randomblob(%d)); update total set n = n + 1; commit`, d.journal, id, v.IntN(9000)))
	if err == nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.rows = append(d.rows, id)
	}
	return err
}

func (d *database) audit(n *node) error {
	out, err := d.sql(n, "pragma integrity_check; select n - (select count(*) from log) from total; select id from log")
	lines := strings.Split(out, "\n")
	if (err == nil || out != "") && !strings.HasPrefix(out, "ok\n0\n") {
		return broken("%s is corrupt: %.300q", d.dir, out)
	}
	for _, id := range d.rows {
		if err == nil && !slices.Contains(lines, id) {
			return broken("%s has lost the row %s", d.dir, id)
		}
	}
	return err
}

// backups are copies that rsync makes of a changing directory, with hard links
// to the one before. It takes up a copy that has failed where that stopped.
type backups struct {
	c      *campaign
	dir    string
	seat   int
	source map[string][]byte
	copies []map[string][]byte // that were acknowledged
}

func (b *backups) dirs() []string { return []string{b.dir} }
func (b *backups) jobs() []job    { return []job{{b.dir, b.seat, 2 * time.Second, b.step}} }

func (b *backups) step(v *visit) error {
	source := filepath.Join(b.c.dir, "sources", b.dir)
	if b.source == nil {
		b.source = map[string][]byte{}
	}
	// rsync goes by times and sizes, so no two versions have one size.
	name := path.Join(pick(v.Rand, "a", "b/c"), fmt.Sprint(v.IntN(3)))
	b.source[name] = noiseFrom(v.Rand, len(b.source[name])+1+v.IntN(pick(v.Rand, 1000, 100_000)))
	b.c.demand(os.MkdirAll(filepath.Dir(filepath.Join(source, name)), 0o755))
	b.c.demand(os.WriteFile(filepath.Join(source, name), b.source[name], 0o644))

	_, err := b.c.run("rsync", "-a", "--delete", pick(v.Rand, "--whole-file", "--no-whole-file"),
		fmt.Sprint("--link-dest=../", len(b.copies)-1), source+"/", v.node.path(b.dir, fmt.Sprint(len(b.copies))))
	if err == nil {
		b.copies = append(b.copies, maps.Clone(b.source))
	}
	return err
}

func (b *backups) judge(t tree) error {
	var faults []error
	for i, want := range b.copies {
		dir := path.Join(b.dir, fmt.Sprint(i))
		got := t.under(dir)
		for name, data := range want {
			if name = path.Join(dir, name); !bytes.Equal(got[name], data) {
				faults = append(faults, fmt.Errorf("%s has %d bytes, and not the %d that rsync wrote", name, len(got[name]), len(data)))
			}
			delete(got, name)
		}
		for name := range got {
			faults = append(faults, fmt.Errorf("%s should not exist", name))
		}
	}
	return errors.Join(faults...)
}
