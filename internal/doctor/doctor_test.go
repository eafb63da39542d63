package doctor

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/internal/control"
)

func want(t *testing.T, f Finding, result Result, text string) {
	t.Helper()
	if f.Result != result || !strings.Contains(f.Detail+" -> "+f.Remedy, text) || (f.Remedy == "") != (result == OK) {
		t.Errorf("got %+v, want %s with %q", f, result, text)
	}
}

func TestADataDirectoryIsJudgedAndLeftAlone(t *testing.T) {
	for _, c := range []struct {
		file, content, check string
		result               Result
		text                 string
	}{
		{"other", "", "permissions", OK, "can be made"},
		{"other", "", "node", Warning, "no node has used"},
		{"data", "", "permissions", Fault, "not a directory"},
		{"data/notes", "", "node", Fault, "-> give --data an empty"},
		{"data/identity.json", `{"format": 2}`, "node", Fault, "-> upgrade FluidFS"},
		{"data/identity.json", `{"format": 1, "stage": "joining"}`, "node", Fault, "-> give it --join"},
		{"data/identity.json", `{"format": 1, "stage": "member"}`, "node", Fault, "has lost its"},
		{"data/identity.json", `{"format": 1, "stage": "removed"}`, "node", Fault, "removed"},
	} {
		top := t.TempDir()
		path := filepath.Join(top, c.file)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(c.content), 0o600)); err != nil {
			t.Fatal(err)
		}
		r, err := Examine(t.Context(), filepath.Join(top, "data"))
		if err != nil || c.result == Fault && r.Result != Fault {
			t.Fatalf("%+v, %v", r, err)
		}
		want(t, r.Findings[slices.IndexFunc(r.Findings, func(f Finding) bool { return f.Check == c.check })], c.result, c.text)
		if left, _ := os.ReadDir(filepath.Dir(path)); len(left) != 1 {
			t.Errorf("beside %s there is now %v", c.file, left)
		}
	}
}

func TestTheMachineIsJudged(t *testing.T) {
	noFUSE := errors.New("fusermount3 was not found: install the package fuse3")
	want(t, judgeFUSE(noFUSE, false), Fault, "-> install")
	want(t, judgeFUSE(noFUSE, true), Warning, "-> install")

	want(t, judgeUnused([]string{"/var/lib/fluidfs"}), Warning, `--data "/var/lib/fluidfs"`)

	open := t.TempDir()
	if err := os.Chmod(open, 0o755); err != nil {
		t.Fatal(err)
	}
	want(t, checkPermissions(open), Warning, "chmod 700")

	want(t, judgeDisk(unix.Statfs_t{Frsize: 4096, Bavail: 1 << 20}, nil), OK, "4 GiB")
	want(t, judgeDisk(unix.Statfs_t{Frsize: 4096, Bavail: 1 << 16}, nil), Warning, "256 MiB")
	want(t, judgeDisk(unix.Statfs_t{Frsize: 4096, Bavail: 1}, syscall.ENOSPC), Fault, "writes fail")
	want(t, judgeDisk(unix.Statfs_t{Frsize: 4096, Bavail: 1 << 20, Files: 9}, nil), Fault, "inodes")
	want(t, judgeDisk(unix.Statfs_t{Frsize: 4096, Bavail: 1 << 20, Type: unix.TMPFS_MAGIC}, nil), Warning, "reboot")

	now := time.Now()
	want(t, judgeCertificates(now.AddDate(0, 6, 0), now), OK, "renew")
	want(t, judgeCertificates(now.AddDate(0, 0, 6), now), Warning, "expire on")
	want(t, judgeCertificates(now.AddDate(0, 0, -6), now), Warning, "mounts and peers still work")
}

func TestNoWarningOfANodeIsPassedOver(t *testing.T) {
	s := control.Status{Health: control.Health{Level: control.Notice}}
	want(t, judgeHealth(s), OK, "is running")
	s.Warnings = []string{"add a third core node"}
	want(t, judgeHealth(s), Warning, "-> add a third")
	s.Health.Level = control.Danger
	want(t, judgeHealth(s), Fault, "-> add a third")
}

func TestANodeOnBucketsHasNoPeersOrCertificates(t *testing.T) {
	var r Report
	r.addRunning(control.Status{
		Nodes:   []control.Member{{Name: "other"}},
		Buckets: []control.Bucket{{URL: "s3://a", Up: true}, {URL: "s3://b", Fault: "it refused access"}},
	})
	if len(r.Findings) != 3 {
		t.Fatalf("got %+v, want the node and two buckets", r.Findings)
	}
	want(t, r.Findings[1], OK, "s3://a answers")
	want(t, r.Findings[2], Fault, "s3://b cannot be used: it refused access")
}

func TestTheClockThatDiffersFromMostIsBlamed(t *testing.T) {
	ahead := func(seconds ...int64) (peers []control.Member) {
		for i, s := range seconds {
			peers = append(peers, control.Member{Name: string(rune('a' + i)), Up: true, RTTMillis: 1500, ClockAheadMillis: 1000 * s})
		}
		return append(peers, control.Member{Name: "down"})
	}
	want(t, judgeClock(ahead()), OK, "no peer")
	want(t, judgeClock(ahead(0, 3, -3)), OK, "within")
	want(t, judgeClock(ahead(0, -60)), Warning, "b is 1m0s behind this machine -> turn on time synchronisation on b")
	want(t, judgeClock(ahead(3600, 3600)), Fault, "on this machine")
	want(t, judgeClock(ahead(60)), Warning, "on both")
}

func TestEachCauseOfAPeersAbsenceHasItsRemedy(t *testing.T) {
	want(t, judgePeer(control.Member{Up: true, Version: "v1.2.3"}), OK, "v1.2.3")
	want(t, judgePeer(control.Member{Edge: true, Fault: "nothing answers"}), OK, "edge")
	want(t, judgePeer(control.Member{Edge: true, Incompatible: true, Fault: "it runs v0: upgrade there"}), Fault, "-> upgrade there")
	for cause, remedy := range map[string]string{
		"dial tcp: connect: connection refused": "start the node",
		"dial tcp: lookup a: no such host":      "DNS",
		"tls: failed to verify certificate":     "something else",
		"nothing answers":                       "firewall",
	} {
		want(t, judgePeer(control.Member{Fault: cause}), Fault, remedy)
	}
}
