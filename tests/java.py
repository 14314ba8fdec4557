"""Java programs for tests, from Maven's jars. They are kept outside the repository, for all its checkouts."""

import contextlib
import fcntl
import hashlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "streamrul-tests"
# Short-lived and nearly idle: the optimising compiler and a concurrent collector would never pay.
JAVA = ["java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-Xshare:auto"]
NO_JAVA = "needs Java 17 and Maven"


def has_java():
    return bool(shutil.which("java") and shutil.which("mvn"))


@contextlib.contextmanager
def locked(path):
    """Only one process at a time may make `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_name(f"{path.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def classpath(*artifacts):
    """The jars of these "group:artifact:version" and all that they need. The first call downloads them."""
    digest = hashlib.sha256(" ".join(artifacts).encode()).hexdigest()[:8]
    folder = CACHE / "-".join([*artifacts[0].split(":")[1:], digest])
    with locked(folder):
        if not folder.is_dir():
            _download(artifacts, folder)
    return os.pathsep.join(map(str, sorted(folder.glob("*.jar"))))


def artifact(coordinates):
    """One file, by "group:artifact:version[:type:classifier]", without what it depends on."""
    folder = CACHE / "-".join(coordinates.split(":")[1:])
    with locked(folder):
        if not folder.is_dir():
            _run_maven(f"dependency:copy -Dartifact={coordinates}", "", folder)
    return next(folder.glob(f"{coordinates.split(':')[1]}*"))


def _download(artifacts, folder):
    dependencies = "".join(f"<dependency>{_as_xml(artifact)}</dependency>" for artifact in artifacts)
    _run_maven("dependency:copy-dependencies -DincludeScope=runtime", dependencies, folder)


def _as_xml(coordinates):
    parts = zip(("groupId", "artifactId", "version"), coordinates.split(":"), strict=True)
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in parts)


def _run_maven(goal, dependencies, folder):
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        Path(scratch, "pom.xml").write_text(
            f"<project><modelVersion>4.0.0</modelVersion>{_as_xml('tests:jars:1')}"
            f"<dependencies>{dependencies}</dependencies></project>"
        )
        command = f"mvn -q -B {goal} -DoutputDirectory=jars"
        maven = subprocess.run(command.split(), cwd=scratch, capture_output=True, text=True, timeout=900)
        if maven.returncode:
            raise RuntimeError(f"Maven could not get {folder.name}: {maven.stdout[-2000:]}")
        Path(scratch, "jars").rename(folder)
