"""VTK data sets as plain arrays."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from vtkmodules.vtkCommonCore import vtkDataArray
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkFieldData, vtkUnstructuredGrid
    from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm


def open_file(path: str, xml: bool) -> dict[str, Any]:
    """Return a file's points, cells, polyhedral faces, point and cell data, and integer fields."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    reader = _reader(xml)
    reader.SetFileName(path)
    reader.Update()
    if fault := re.search(
        r"(?:ERROR.*\n(?:vtk\w+ \(\w+\): )?|^(?=Error))(.+)", log.GetOutput(), re.M
    ):
        raise ValueError(fault[1].replace(path, "the file"))
    grid = source = reader.GetOutputDataObject(0)
    if source is None or not source.IsA("vtkDataSet") or not source.GetNumberOfCells():
        raise ValueError("it found no cells")
    if not source.IsA("vtkUnstructuredGrid"):
        from vtkmodules.vtkFiltersCore import vtkAppendFilter

        converter = vtkAppendFilter()
        converter.AddInputData(source)
        converter.Update()
        grid = converter.GetOutput()
    faces = grid.GetPolyhedronFaces()
    places = grid.GetPolyhedronFaceLocations()
    return {
        "points": np.array(grid.GetPoints().GetData(), dtype=float).reshape(-1, 3),
        "types": np.array(_types(grid), dtype=np.uint8),
        "cells": _rows(grid.GetCells()),
        "polyhedra": None if faces is None or places is None else (_rows(places), _rows(faces)),
        "point_data": _numbers(grid.GetPointData()),
        "cell_data": _numbers(grid.GetCellData()),
        "field_data": {
            k: v for k, v in _numbers(source.GetFieldData()).items() if v.dtype.kind == "i"
        },
    }


def _reader(xml: bool) -> vtkAlgorithm:
    if xml:
        from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

        return vtkXMLGenericDataObjectReader()
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    reader.ReadAllScalarsOn()
    reader.ReadAllVectorsOn()
    reader.ReadAllNormalsOn()
    reader.ReadAllTensorsOn()
    reader.ReadAllFieldsOn()
    return reader


def _types(grid: vtkUnstructuredGrid) -> vtkDataArray:
    try:
        return grid.GetCellTypes()
    except TypeError:  # Before VTK 9.6.
        return grid.GetCellTypesArray()


def _rows(cells: vtkCellArray) -> tuple[np.ndarray, np.ndarray]:
    offsets = cells.GetOffsetsArray()
    values = cells.GetConnectivityArray()
    return np.array(offsets, dtype=np.int64), np.array(values, dtype=np.int64)


def _numbers(data: vtkFieldData) -> dict[str, np.ndarray]:
    """Return the arrays of reals and of integers, and skip arrays of strings and of bits."""
    found = {}
    for array in (data.GetArray(i) for i in range(data.GetNumberOfArrays())):
        kind = "" if array is None else array.GetDataTypeAsString()
        if kind in ("float", "double"):
            found[str(array.GetName())] = np.array(array, dtype=np.float64)
        elif re.search("int|long|short|char|id", kind):
            found[str(array.GetName())] = np.array(array, dtype=np.int64)
    return found
