package crypt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func TestMain(m *testing.M) {
	Iterations = 2
	m.Run()
}

var oldSecret, newSecret = []byte("the old secret"), []byte("the new secret")

func TestEncryptingSurvivesAPowerCutAnywhere(t *testing.T) {
	mem, rng := disktest.New(), rand.New(rand.NewPCG(1, 1))
	files := map[string][]byte{"top": []byte("legible"), "a/empty": nil, "a/b/long": bytes.Repeat([]byte("legible"), 2000)}
	must(t, errors.Join(mem.MkdirAll("a/b"), disk.WriteFile(mem, "a/left.tmp", []byte("legible"))))
	for name, data := range files {
		must(t, disk.WriteFile(mem, name, data))
	}
	var crashes []*disktest.Mem
	cut := func() { crashes = append(crashes, mem.Crash(rng), mem.Clone()) }
	mem.OnSync(cut)
	_, err := Encrypt(t.Context(), watched{mem, cut}, oldSecret)
	must(t, err)

	for _, crash := range append(crashes, mem.Crash(nil)) {
		begun, err := IsEncrypted(crash)
		must(t, err)
		if begun {
			must(t, ChangeSecret(crash, oldSecret, func() ([]byte, error) { return newSecret, nil }))
			_, err = Open(t.Context(), crash, newSecret)
		} else {
			_, err = Encrypt(t.Context(), crash, newSecret)
		}
		must(t, err)
		crash = crash.Crash(nil)
		crash.OnSync(func() { t.Error("opening a directory wrote to it") })
		d, err := Open(t.Context(), crash, newSecret)
		must(t, err)
		for name, data := range files {
			if wantFile(t, d, name, data); bytes.Contains(readFile(t, crash, name), []byte("legible")) {
				t.Fatalf("%s is plain", name)
			}
		}
		for dir, want := range map[string][]string{".": {"a", "top"}, "a": {"b", "empty"}, "a/b": {"long"}} {
			if got, err := d.List(dir); err != nil || !slices.Equal(got, want) {
				t.Fatalf("%s lists %q: %v", dir, got, err)
			}
		}
	}
}

// Whoever dug up such a header could have plain files of their own taken in.
func TestANewDirectoryIsNeverSaidToHavePlainFiles(t *testing.T) {
	mem := disktest.New()
	mem.OnSync(func() {
		if h, err := readHeader(mem); err == nil && h.Terms.Converting {
			t.Error("its header says so")
		}
	})
	_, err := Encrypt(t.Context(), mem, oldSecret)
	must(t, err)
}

func encryptedDisk(t *testing.T) *disktest.Mem {
	mem := disktest.New()
	d, err := Encrypt(t.Context(), mem, oldSecret)
	must(t, err)
	must(t, disk.WriteFile(d, "f", []byte("data")))
	return mem
}

func TestAfterAChangeJustOneSecretOpens(t *testing.T) {
	mem, rng := encryptedDisk(t).Crash(nil), rand.New(rand.NewPCG(1, 1))
	before := readFile(t, mem, "f")
	opens := func(mem *disktest.Mem, secret []byte) bool {
		d, err := Open(t.Context(), mem, secret)
		if errors.Is(err, ErrWrongSecret) {
			return false
		}
		must(t, err)
		wantFile(t, d, "f", []byte("data"))
		return true
	}
	next := func() ([]byte, error) { return newSecret, nil }
	if err := ChangeSecret(mem, newSecret, next); !errors.Is(err, ErrWrongSecret) {
		t.Fatalf("a wrong secret gives %v", err)
	}
	mem.OnSync(func() {
		for range 10 {
			if crash := mem.Crash(rng); opens(crash, oldSecret) == opens(crash, newSecret) {
				t.Fatal("both secrets open it, or neither")
			}
		}
	})
	must(t, ChangeSecret(mem, oldSecret, next))
	if mem = mem.Crash(nil); opens(mem, oldSecret) || !opens(mem, newSecret) {
		t.Fatal("the change was lost")
	}
	wantFile(t, mem, "f", before)
}

func TestHeaders(t *testing.T) {
	edit := func(at int) func([]byte) {
		return func(h []byte) {
			h[at]++
			binary.LittleEndian.PutUint32(h[pageBytes-4:], crc32.Checksum(h[:pageBytes-4], castagnoli))
		}
	}
	for name, c := range map[string]struct {
		change func([]byte)
		want   string
	}{
		"one copy rotten":    {func(h []byte) { h[8]++ }, ""},
		"both rotten":        {func(h []byte) { h[70]++; h[pageBytes+70]++ }, "is damaged"},
		"newer":              {edit(8), "upgrade FluidFS"},
		"said to be unready": {edit(12), "wrong"},
	} {
		mem := encryptedDisk(t)
		h := readFile(t, mem, HeaderName)
		c.change(h)
		must(t, disk.WriteFile(mem, HeaderName, h))
		mem.OnSync(func() { t.Errorf("%s: the disk was written to", name) })
		if _, err := Open(t.Context(), mem, oldSecret); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
		if _, err := Encrypt(t.Context(), mem, newSecret); err == nil {
			t.Errorf("%s: it was encrypted again", name)
		}
	}
}

func TestSecretsAsEditorsSaveThem(t *testing.T) {
	const want = "caf\u00e9 horse\nbattery staple"
	wide := func(order binary.ByteOrder, text string) string {
		data, _ := binary.Append(nil, order, utf16.Encode([]rune("\ufeff"+text)))
		return string(data)
	}
	for _, saved := range []string{
		want, want + "\n", "\ufeff" + want + "\r\n", "\n " + want + "\t\u00a0\n\n", "cafe\u0301 horse\r\nbattery staple\r",
		wide(binary.LittleEndian, want+"\r\n"), wide(binary.BigEndian, want),
	} {
		if got, err := ParseSecret([]byte(saved)); err != nil || string(got) != want {
			t.Errorf("%q gives %q: %v", saved, got, err)
		}
	}
	for _, raw := range []string{" \x00binary key\r\n", "\x80binary key\n", "\xef\xbb\xbf\x80binary key", "\xff\xfe\x00\xd8binary key"} {
		if got, err := ParseSecret([]byte(raw)); err != nil || string(got) != raw {
			t.Errorf("%q gives %q: %v", raw, got, err)
		}
	}
	for _, short := range []string{"", "\ufeff\r\n", "        \n", "seven 7\n"} {
		if got, err := ParseSecret([]byte(short)); err == nil {
			t.Errorf("%q gives %q", short, got)
		}
	}
}
